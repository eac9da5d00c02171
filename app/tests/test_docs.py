"""What the manual shows must run."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

import shred_edge
from shred_sim.registry import PlantSpec
from shred_sim.rollout import play
from testkit.factories.gyre import gyre_bundle
from testkit.factories.logs import episode, write_csv, write_logs

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def test_the_python_page_runs_as_written(tmp_path, monkeypatch):
    write_logs(tmp_path / "logs")
    write_csv(tmp_path / "unseen.csv", episode(99))
    code = re.search(
        r"```python\n(.*?)```", (ROOT / "docs/reference/python.md").read_text(encoding="utf-8"), re.DOTALL
    )[1]
    monkeypatch.chdir(tmp_path)

    exec(code, names := {})

    assert names["command"].shape == (1,)


def test_the_tutorial_on_your_own_simulator_runs_as_written(cli, tmp_path, monkeypatch):
    shutil.copy(ROOT / "examples/cartpole.py", tmp_path)
    commands = re.search(
        r"```\n(.*?)```", (ROOT / "docs/tutorials/own-simulator.md").read_text(encoding="utf-8"), re.DOTALL
    )[1]
    monkeypatch.chdir(tmp_path)

    *_, result = (cli.json(*shlex.split(line)[1:]) for line in commands.splitlines())

    assert len(Path("cartpole.py").read_text(encoding="utf-8").splitlines()) < 60
    assert result["cost_ratio"] < 1.5
    assert "<h2>Closed loop</h2>" in Path("report.html").read_text(encoding="utf-8")


def test_an_unstable_plant_is_held_with_no_tuning_and_no_simulator_to_train_with(tmp_path):
    """From logs, of which two in three are pushed about. Only the length of training is cut."""
    plant = f"{ROOT / 'examples/cartpole.py'}:CartPole"
    pole, rng = PlantSpec.named(plant, "quick").build(), np.random.default_rng(0)

    def logged(seed, noise):
        start = np.random.default_rng(seed).uniform(-1, 1, 2) * [0.5, 0.2]
        return [moment.state for moment in play(pole, start, lambda x, _: rng.normal(pole.expert(x), noise))]

    states = np.array([logged(*each) for each in enumerate([0.0] * 20 + list(rng.uniform(0, 1.0, 40)))])
    arrays = {"sensors": states[..., :2], "control": -states @ pole.gain.T, "sensor_names": pole.sensors}
    np.savez(tmp_path / "logs.npz", period=pole.period_s, **arrays)
    shred_edge.train(tmp_path / "logs.npz", tmp_path / "run", epochs=8)
    shred_edge.export(tmp_path / "run", tmp_path / "policy.shred")

    costs = shred_edge.score(tmp_path / "policy.shred", episodes=20, plant=plant)["cost"]

    assert costs["uncontrolled"] > 100 * costs["expert"]
    assert costs["policy"] < 1.5 * costs["expert"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_what_the_demo_page_suggests_next_runs_as_written(cli, tmp_path, monkeypatch):
    (tmp_path / "demo").mkdir()
    shutil.copy(gyre_bundle(), tmp_path / "demo")
    commands = re.search(
        r"```sh\n(.*?)```", (ROOT / "docs/tutorials/demo.md").read_text(encoding="utf-8"), re.DOTALL
    )
    monkeypatch.chdir(tmp_path)

    inspected, timed, flown = (cli.json(*shlex.split(line)[1:]) for line in commands[1].splitlines())

    assert inspected["scores"]["closed_loop"]["passed"]
    assert timed["period_s"] == inspected["period_s"]
    assert flown["late"] > 0

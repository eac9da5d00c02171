"""What the manual shows must run."""

import itertools
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import shred_edge
from shred_sim.registry import PlantSpec
from shred_sim.rollout import play
from testkit.factories.gyre import gyre_bundle
from testkit.factories.logs import episode, write_csv, write_logs
from testkit.infrastructure.mosquitto import free_port
from testkit.processes import Running

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    """The text of each fenced block in that language."""
    return re.findall(
        rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL
    )


def arguments(block):
    """The words after the program's name, for each command of a block."""
    return [shlex.split(line)[1:] for line in block.splitlines()]


def test_the_python_page_runs_as_written(tmp_path, monkeypatch):
    write_logs(tmp_path / "logs")
    write_csv(tmp_path / "unseen.csv", episode(99))
    monkeypatch.chdir(tmp_path)

    exec(blocks("reference/python.md", "python")[0], names := {})

    assert names["command"].shape == (1,)
    assert np.isfinite(names["command"]).all()


def test_the_generated_references_are_up_to_date():
    for page, text in runpy.run_path(ROOT / "docs/reference/generate.py")["pages"]().items():
        assert page.read_text(encoding="utf-8") == text, "Run `make docs`."


def test_the_tutorial_leads_from_logs_to_a_heater_at_its_target(cli, tmp_path, monkeypatch):
    page, port = "tutorials/logs-to-rig.md", str(free_port())
    (logs,), learn, (serve,), (sniff,), (replay,), (run,) = map(arguments, blocks(page, "sh"))
    shutil.copy(ROOT / "examples/heater.py", tmp_path)
    monkeypatch.chdir(tmp_path)

    subprocess.run([sys.executable, *logs], check=True)
    *_, evaluated = (cli.json(*words) for words in learn)
    with subprocess.Popen(
        [sys.executable, *serve, "--port", port], stdout=subprocess.PIPE, text=True
    ) as heater:
        try:
            heater.stdout.readline()  # it is listening
            draft = cli(sniff[0], sniff[1].replace("7700", port)).out
            Path("rig.toml").write_text(blocks(page, "toml")[0].replace("7700", port), encoding="utf-8")
            cli(*replay)
            with Running(*run, "--json") as controller:
                controller.await_log("Running")
                heated = (line for line in heater.stdout if "power 0.00" not in line)
                *_, after_ten_seconds = itertools.islice(heated, 100)
                controller.interrupt()
        finally:
            heater.kill()

    assert evaluated["errors"]["power"]["relative_l2"] < 0.02
    assert 'temperature = { link = "daq" }' in draft
    assert len(Path("commands.csv").read_text(encoding="utf-8").splitlines()) == 201
    assert float(re.search(r"temperature (\S+)", after_ten_seconds)[1]) == pytest.approx(40, abs=0.3)


@pytest.mark.slow
def test_the_tutorial_on_your_own_simulator_runs_as_written(cli, tmp_path, monkeypatch):
    shutil.copy(ROOT / "examples/cartpole.py", tmp_path)
    monkeypatch.chdir(tmp_path)

    *_, result = (cli.json(*words) for words in arguments(blocks("tutorials/own-simulator.md", "sh")[0]))

    assert result["cost_ratio"] < 1.5
    assert "<h2>Closed loop</h2>" in Path("report.html").read_text(encoding="utf-8")


def test_the_plant_written_in_that_tutorial_is_damped_by_its_expert(tmp_path):
    (tmp_path / "spring.py").write_text(blocks("tutorials/own-simulator.md", "python")[0], encoding="utf-8")

    shred_edge.generate(
        f"{tmp_path / 'spring.py'}:Spring", tmp_path / "data", clean=2, disturbed=0, workers=1
    )

    position = np.load(min((tmp_path / "data").glob("*.npz")))["sensors"].ravel()
    assert abs(position[-10:]).max() < 0.05 * abs(position).max()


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
    monkeypatch.chdir(tmp_path)

    inspected, timed, delayed = (
        cli.json(*words) for words in arguments(blocks("tutorials/demo.md", "sh")[0])
    )

    assert inspected["scores"]["closed_loop"]["passed"]
    assert timed["period_s"] == inspected["period_s"]
    assert delayed["late"] > 0

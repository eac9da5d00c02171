"""A user's plant, named as FILE.py:NAME."""

import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import shred_edge
from shred_edge.closed_loop.blind_budgets import with_safe_budgets
from shred_edge.closed_loop.evaluator import ScoredEpisode, summarise
from shred_runtime.bundle.archive import Bundle
from shred_sim.registry import PlantSpec
from shred_sim.rollout import DIVERGED, Outcome
from testkit.factories import toy_plants

SMALL = {"window": 3, "hidden": 8, "decoder": [16], "epochs": 150}
LONG_PLANT = "\nclass Long(Integrator):\n    steps = 60\n"
MARK_IF_RUN = "\nPath(__file__).with_name('ran').touch()\n"


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """A folder with a plant's file, and data, a run and a bundle built with it."""
    folder = tmp_path_factory.mktemp("own")
    subclass = f"\nclass Mine(Integrator):\n    training = {SMALL}\n"
    (folder / "mine.py").write_text(Path(toy_plants.__file__).read_text("utf-8") + subclass, "utf-8")
    plant = f"{folder / 'mine.py'}:Mine"
    shred_edge.generate(plant, folder / "data", clean=20, disturbed=20)
    shred_edge.train(folder / "data", folder / "run", plant=plant, rounds=2, epochs=60)
    shred_edge.export(folder / "run", folder / "policy.shred", plant=plant)
    return folder


def test_it_relabels_gates_and_sets_the_defaults_that_the_user_leaves(project, cli):
    bundle = cli.json("inspect", project / "policy.shred")

    assert bundle["provenance"]["plant"] == {"name": "mine.py:Mine", "preset": "quick"}
    assert bundle["scores"]["rounds"][1]["relabelled"] > 0
    assert bundle["scores"]["closed_loop"]["passed"]
    assert bundle["provenance"]["blind_budgets"] == "closed_loop"
    assert (bundle["window"], bundle["provenance"]["settings"]["epochs"]) == (3, 60)


def test_a_sensor_that_calm_episodes_do_not_need_gets_the_budget_that_holds_under_a_load(project, tmp_path):
    (tmp_path / "long.py").write_text(Path(toy_plants.__file__).read_text("utf-8") + LONG_PLANT, "utf-8")
    bundle = Bundle.load(project / "policy.shred")
    calibration = bundle.manifest.calibration
    calm = replace(calibration, budget=199, sensors=[replace(calibration.sensors[0], budget=199)])
    bundle = replace(bundle, manifest=replace(bundle.manifest, calibration=calm))

    tested = with_safe_budgets(bundle, PlantSpec.named(f"{tmp_path / 'long.py'}:Long", "quick")).manifest
    untested = with_safe_budgets(bundle, None).manifest

    # Feedback holds a load d to an error of 2d. Without it the error grows by d a step, to twice that.
    assert 2 <= tested.calibration.budget == tested.calibration.sensors[0].budget <= 8
    assert untested.calibration.budget == untested.calibration.sensors[0].budget == 10
    assert [each.provenance["blind_budgets"] for each in (tested, untested)] == ["closed_loop", "capped"]


def test_hil_reports_its_measures_and_the_gain_kept(project, cli):
    command = "hil", project / "policy.shred", "--plant", f"{project / 'mine.py'}:Mine", "--episodes", 1
    result = cli.json(*command)

    start = abs(result["episodes"][0]["scenario"][0])
    assert result["measures"]["uncontrolled"]["distance"] == pytest.approx(start)
    assert result["cost"]["expert"] == pytest.approx(0.1 * start**2 / 3, rel=1e-4)
    assert result["gain_kept"] > 0.95
    assert re.search("One unseen scenario .* distance", cli(*command).out)


def test_no_data_run_or_bundle_causes_the_file_to_be_run(project, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text((project / "mine.py").read_text("utf-8") + MARK_IF_RUN, "utf-8")

    trained = cli("train", project / "data", "--epochs", 1, "--rounds", 1, "--out", "run")
    exported = cli("export", project / "run", "--out", "policy.shred")

    assert "--plant FILE.py:NAME" in trained.err
    assert "closed loop is untested" in trained.out + trained.err
    assert "closed loop is untested" in exported.out
    assert "--plant FILE.py:NAME" in cli.refusal("hil", project / "policy.shred")
    assert not Path("ran").exists()
    cli("export", project / "run", "--plant", "mine.py:Mine", "--out", "policy.shred")
    assert Path("ran").exists()


def test_it_serves_a_policy_trained_on_logs(project, cli, tmp_path):
    (logs := tmp_path / "logs").mkdir()
    for index in range(12):
        rows = [f"{0.1 * k:.1f},{(x := (index - 5.5) / 6 * 0.5**k)},{-x / 2}" for k in range(12)]
        (logs / f"{index}.csv").write_text("\n".join(["time,x,push", *rows]))
    plant = "--plant", f"{project / 'mine.py'}:Mine"

    cli(
        "train",
        logs,
        "--sensors",
        "x",
        "--controls",
        "push",
        *plant,
        "--epochs",
        600,
        "--out",
        tmp_path / "run",
    )
    cli("export", tmp_path / "run", *plant, "--out", tmp_path / "policy.shred")

    assert cli.json("hil", tmp_path / "policy.shred", *plant, "--episodes", 4)["gain_kept"] > 0.9


def test_hil_gives_each_of_several_controls_to_its_own_part_of_the_plant(cli, tmp_path):
    plant, starts = f"{toy_plants.__file__}:Plane", np.random.default_rng(0).uniform(-1, 1, (40, 1, 2))
    states = starts * 0.5 ** np.arange(12)[:, None]
    arrays = {"sensors": states, "east": -states[..., :1] / 2, "north": -states[..., 1:] / 2}
    np.savez(tmp_path / "logs.npz", period=0.1, sensor_names=["x", "y"], **arrays)
    settings = SMALL | {"controls": ["east", "north"], "rounds": 1, "epochs": 60}
    shred_edge.train(tmp_path / "logs.npz", tmp_path / "run", **settings)
    shred_edge.export(tmp_path / "run", bundle := tmp_path / "policy.shred")

    result = cli.json("hil", bundle, "--plant", plant, "--episodes", 2, "--precision", "float32")

    direct = shred_edge.score(bundle, plant=plant, episodes=2, precision="float32")
    assert result["cost"] == pytest.approx(direct["cost"], rel=1e-5)


def test_a_policy_that_diverges_fails_though_no_control_diverges_sooner():
    def outcome(steps):
        costs = np.r_[np.ones(steps), np.full(5 - steps, DIVERGED)]
        return Outcome(np.zeros(1), 0.1, costs, np.zeros(5), {}, {})

    held, fallen = (ScoredEpisode(None, outcome(steps), outcome(5), outcome(1)) for steps in (5, 4))

    assert summarise([held, held])["passed"]
    assert not summarise([held, fallen])["passed"]


def test_arrays_are_not_taken_for_another_period_and_a_report_spares_the_bundle(project, cli, tmp_path):
    message = cli.refusal("train", project / "data", "--period", 0.05, "--out", tmp_path / "run")

    assert "arrays are not resampled" in message
    for verb in "inspect", "hil":
        assert "also an input" in cli.refusal(
            verb, project / "policy.shred", "--report", project / "policy.shred"
        )


def test_a_plant_that_does_not_fit_the_policy_is_refused(project, cli):
    message = cli.refusal("hil", project / "policy.shred", "--plant", "gyre")

    assert "pressure_1" in message
    assert "['x']" in message


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("class Main(Integrator): pass", 'Did you mean "Main"'),
        ("Mine = 3", "is not a plant"),
        ("class Mine(Plant): pass", "lacks cost, scenario"),
        ("class Mine(Integrator): period_s = 0", "Mine.period_s is 0"),
        ("class Mine(Integrator): sensors = 'xy'", "one name for each sensor"),
        ("class Mine(Integrator): sensors = ('x', 'y')", "each of the 2 sensors"),
        ("class Mine(Integrator): command_limits = [(1, 0)]", "a (lowest, highest) for each"),
        ("class Mine(:", "SyntaxError"),
        ("import no_such_library", "line 3: ModuleNotFoundError"),
        ("import scipy.no_such_part", "line 3: ModuleNotFoundError"),
        ("raise SystemExit(0)", "line 3: SystemExit"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(cli, tmp_path, code, message):
    imports = "from shred_edge import Plant\nfrom testkit.factories.toy_plants import Integrator\n"
    (tmp_path / "mine.py").write_text(imports + code)

    assert message in cli.refusal("generate", f"{tmp_path / 'mine.py'}:Mine", "--out", tmp_path / "data")
    assert not (tmp_path / "data").exists()


def test_the_extension_may_be_in_capitals(tmp_path):
    shutil.copy(toy_plants.__file__, tmp_path / "MINE.PY")

    shred_edge.generate(f"{tmp_path / 'MINE.PY'}:Integrator", tmp_path / "data", clean=2, disturbed=0)

    assert len(list((tmp_path / "data").glob("*.npz"))) == 2


def test_a_missing_file_or_name_is_refused(cli, tmp_path):
    shutil.copy(toy_plants.__file__, tmp_path / "mine.py")

    assert "Check the path" in cli.refusal("generate", f"{tmp_path / 'no.py'}:Mine", "--out", tmp_path / "a")
    assert "FILE.py:NAME" in cli.refusal("generate", tmp_path / "mine.py", "--out", tmp_path / "a")

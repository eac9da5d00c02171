"""Tuning through a twin, scored on the true rig."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import shred_edge
from shred_sim.rollout import play
from shred_train.run_folder import Run
from shred_twin.improve import tune
from shred_twin.improve.batch import Batch
from shred_twin.improve.tunable_law import TunableLaw
from shred_twin.plant import Scenario, TwinPlant
from shred_twin.twin_file import TwinFile
from testkit.factories.pid_rigs import Mixer
from testkit.factories.stateful import scheduled_bundle
from testkit.factories.twins import mixer

FIRST_FORMAT = "app/tests/formats/1/run"


@pytest.fixture
def brief(monkeypatch):
    monkeypatch.setattr(tune, "ROUNDS", 2)
    monkeypatch.setattr(tune, "EVALUATIONS", 5)


def improved(cli, out, *words, status=0):
    return cli(
        "improve", mixer() / "clone", "--plant", mixer() / "rig.twin", "--out", out, *words, status=status
    )


def on_true_rig(run, **how):
    """Six unseen runs of the mixer under the run's policy."""
    shred_edge.export(run, bundle := run.with_suffix(".shred"))
    return np.array(
        [Mixer().run(seed, shred_edge.Controller.load(bundle).step, **how) for seed in range(50, 56)]
    )


def test_the_tuned_policy_tracks_better_than_the_logged_pi_is_no_rougher_and_leaves_no_offset(cli, tmp_path):
    printed = improved(cli, tmp_path / "run").out

    ours, theirs = on_true_rig(tmp_path / "run"), np.array([Mixer().run(seed) for seed in range(50, 56)])
    settled = on_true_rig(tmp_path / "run", steps=1500, load=10, target=45)[:, -200:]
    assert printed.startswith("Improved. On the twin")
    assert abs(ours[..., 0] - ours[..., 1]).mean() < 0.9 * abs(theirs[..., 0] - theirs[..., 1]).mean()
    assert abs(np.diff(ours[..., 2])).mean() <= abs(np.diff(theirs[..., 2])).mean()
    assert abs(settled[..., 0].mean() - 45) < 0.02
    assert "Improved" in cli("inspect", tmp_path / "run.shred").out


@pytest.mark.usefixtures("brief")
def test_a_cost_of_the_users_own_is_what_is_lowered(cli, tmp_path):
    (tmp_path / "mine.py").write_text(
        "def cost(readings, commands):\n"
        "    error = readings['y'] - readings['target']\n"
        "    return abs(error) * (1 + 30 * (error > 0))\n"
    )

    printed = improved(cli, tmp_path / "run", "--cost", f"{tmp_path / 'mine.py'}:cost").out

    ours, theirs = on_true_rig(tmp_path / "run"), np.array([Mixer().run(seed) for seed in range(50, 56)])
    assert printed.startswith("Improved.")
    assert (ours[..., 0] - ours[..., 1]).clip(0).mean() < 0.9 * (theirs[..., 0] - theirs[..., 1]).clip(
        0
    ).mean()


@pytest.mark.usefixtures("brief")
def test_the_clone_is_kept_where_no_gain_can_be_shown(tmp_path):
    result = shred_edge.improve(
        mixer() / "clone", tmp_path / "run", plant=str(mixer() / "rig.twin"), cost=lambda y, _: y["target"]
    )

    assert not result["improved"]
    assert "cannot be shown" in result["reasons"][0]
    assert (tmp_path / "run/run.json").read_bytes() == (mixer() / "clone/run.json").read_bytes()


@pytest.mark.parametrize(
    ("body", "complaint"),
    [
        ("readings['z']", "mine.py, line 2: KeyError"),
        ("1.0", "shaped like"),
        ("-readings['y']", "not negative"),
    ],
)
def test_a_faulty_cost_is_refused(cli, tmp_path, body, complaint):
    (tmp_path / "mine.py").write_text(f"def cost(readings, commands):\n    return {body}\n")

    assert (
        complaint in improved(cli, tmp_path / "run", "--cost", f"{tmp_path / 'mine.py'}:cost", status=2).err
    )
    assert not (tmp_path / "run").exists()


def test_the_run_itself_is_never_replaced_and_a_windowed_one_is_refused(cli, tmp_path, pytestconfig):
    windowed = pytestconfig.rootpath / FIRST_FORMAT

    assert "would be lost" in improved(cli, mixer() / "clone", status=2).err
    assert (
        "--encoder stateful"
        in cli("improve", windowed, "--plant", "a.twin", "--out", tmp_path / "r", status=2).err
    )


def test_a_batch_runs_each_scenario_as_the_plant_does():
    twin, model = TwinFile.read(mixer() / "rig.twin").twin, Run.load(mixer() / "clone").model
    rng = np.random.default_rng(0)
    scenarios = [Scenario.draw(twin, rng)._replace(member=index, delay=index) for index in range(3)]

    runs = Batch(twin, model, scenarios, twin.steps).run(model.law)

    for index, scenario in enumerate(scenarios):
        plant = TwinPlant(twin)
        played = list(play(plant, scenario.vector(), lambda state, _, plant=plant: plant.expert(state)))
        assert_allclose(runs.values[:-1, 0, index], [each.state.values for each in played[1:]], atol=0.05)


def test_whatever_is_changed_the_integrator_rests_only_where_the_error_is_zero():
    model = Run.load(scheduled_bundle().with_name("run")).model
    tunable = TunableLaw(model.law, response_steps=10, filters=3)

    law = tunable(np.random.default_rng(0).normal(size=tunable.size))

    (integrator,) = np.flatnonzero(law.integrates)
    assert not law.A[integrator].any()
    assert law.B[integrator] @ np.append(model.scaled(np.array([4.0, 4.0])), 1) == pytest.approx(0, abs=1e-12)
    assert abs(law.B[integrator] @ np.append(model.scaled(np.array([4.0, 4.1])), 1)) > 1e-4

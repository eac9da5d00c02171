"""Clones of controllers that have memory, judged in closed loop on runs and loads that no log showed."""

import functools
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import shred_edge
from shred_data.applied_columns import likely_applied
from shred_data.selection import DataSelection
from shred_runtime.bundle.archive import Bundle
from shred_train.run_folder import Run
from shred_train.stateful import rounds
from shred_train.stateful.build import count_weights
from testkit.factories import loops, pid_rigs
from testkit.factories.logs import SMALL, write_logs
from testkit.factories.loops import Loop
from testkit.factories.stateful import heater_bundle, scheduled_bundle
from testkit.scratch import lasting_folder

LINEAR = [loops.FilteredPid, loops.ClampedPid, loops.VelocityPi, loops.Cascade, loops.OffsetFreeMpc]
UNSEEN = range(20, 26)
by_name = functools.partial(pytest.mark.parametrize, "expert", ids=lambda expert: expert.__name__)


@pytest.fixture(autouse=True)
def _no_drawing(monkeypatch):
    monkeypatch.setattr("shred_edge.api.save_run.Report.write", lambda *_: None)


def clone(expert, logs=None, **settings):
    """Train on five logs, told only the columns. Returns the bundle's description and a controller."""
    folder = lasting_folder()
    logs = logs or Loop(expert).write_logs(folder / "logs")
    shred_edge.train(logs, folder / "run", sensors=expert.sensors, controls=["pump"], **settings)
    return shred_edge.export(folder / "run", folder / "p.shred"), shred_edge.Controller.load(
        folder / "p.shred"
    )


def tracking_ratio(expert, controller):
    loop = Loop(expert)
    runs = [(loop.run(seed, loop.clone(controller)), loop.run(seed)) for seed in UNSEEN]
    ours, theirs = (sum(abs(run[:, 0] - run[:, 1]).sum() for run in side) for side in zip(*runs, strict=True))
    return ours / theirs


def lasting_offset(expert, controller, load):
    loop = Loop(expert)
    settled = loop.run(30, loop.clone(controller), steps=600, load=load, hold=2000)[-50:]
    return abs(np.mean(settled[:, 0] - settled[:, 1]))


def write_log(path, rows, names):
    table = np.column_stack([loops.PERIOD_S * np.arange(len(rows)), rows])
    np.savetxt(path, table, "%.4f", ",", header=",".join(["time", *names]), comments="")
    return path


@by_name(LINEAR)
def test_a_linear_controller_is_cloned_with_its_anti_windup_and_needs_no_network(expert):
    described, controller = clone(expert)

    assert described["encoder"] == "stateful"
    assert described["weights"] < 200
    assert tracking_ratio(expert, controller) == pytest.approx(1, abs=0.01)
    assert max(lasting_offset(expert, controller, load) for load in (-1.5, 1.5)) < 0.005


def test_a_network_learns_a_gain_schedule_without_spoiling_the_integrator():
    described, controller = clone(loops.GainSchedule)

    linear, *networks = (result["score"] for result in described["scores"]["rounds"])
    assert min(networks) < 0.7 * linear
    assert tracking_ratio(loops.GainSchedule, controller) < 1.03
    assert max(lasting_offset(loops.GainSchedule, controller, load) for load in (-1.5, 1.5)) < 0.005


def test_an_expert_with_no_memory_is_given_no_integrator_and_loses_nothing():
    _, controller = clone(loops.Memoryless, encoder="stateful")

    assert tracking_ratio(loops.Memoryless, controller) == pytest.approx(1, abs=0.02)
    assert lasting_offset(loops.Memoryless, controller, -1.5) > 0.3  # as the expert has


def test_one_long_log_that_begins_in_mid_operation_is_enough(tmp_path):
    rows = Loop(loops.FilteredPid).run(0, steps=2500)[330:]
    log = write_log(tmp_path / "long.csv", rows, ["target", "level", "pump"])

    _, controller = clone(loops.FilteredPid, log)

    assert lasting_offset(loops.FilteredPid, controller, 1.5) < 0.005
    assert tracking_ratio(loops.FilteredPid, controller) < 1.1  # the log cannot show how the expert starts


def test_logs_whose_readings_are_noisier_than_the_experts_still_give_an_exact_integrator(tmp_path):
    rng = np.random.default_rng(0)
    for seed in range(5):
        rows = Loop(loops.VelocityPi).run(seed)
        rows[:, 1] += rng.normal(0, 0.02, len(rows))
        write_log(tmp_path / f"{seed}.csv", rows, ["target", "level", "pump"])

    _, controller = clone(loops.VelocityPi, tmp_path, epochs=100)

    assert lasting_offset(loops.VelocityPi, controller, 1.5) < 0.005
    assert tracking_ratio(loops.VelocityPi, controller) < 1.03


def test_a_hidden_level_in_each_log_is_not_taken_for_an_integrator(tmp_path):
    for seed in range(5):
        rows = Loop(loops.VelocityPi).run(seed)
        rows[:, 2] = (
            2 * (rows[:, 0] - rows[:, 1]) + seed + np.random.default_rng(seed).normal(0, 0.05, len(rows))
        )
        write_log(tmp_path / f"{seed}.csv", rows, ["target", "level", "pump"])

    _, controller = clone(loops.VelocityPi, tmp_path, encoder="stateful", epochs=1, rounds=1)

    commands = [controller.step([5.0, 4.0])[0] for _ in range(3000)]
    assert commands[-1] == pytest.approx(commands[2000], abs=1e-3)


class SlewAware:
    """A PI whose valve moves slowly, and whose integrator tracks what the valve really did."""

    sensors = ("target", "level")

    def __init__(self):
        self.integral, self.applied, self.rows = 0.0, 0.0, []

    def proportional(self, target, level):
        return 2.0 * (target - level)

    def __call__(self, target, level, **_):
        command = self.proportional(target, level) + self.integral
        self.applied += np.clip(command - self.applied, -0.2, 0.2)
        self.integral += 0.08 * (target - level) + 0.15 * (self.applied - command)
        self.rows.append([target, level, command, self.applied])
        return self.applied


class CurvedSlewAware(SlewAware):
    def proportional(self, target, level):
        return 2.0 * np.tanh(1.5 * (target - level)) * (1 + 0.2 * level)


def errors_on_an_unseen_log(expert, folder):
    """Clone with the valve's column. Returns the errors of the commands on a sixth log, and the expert's."""
    logs = []
    for seed in range(6):
        Loop(expert).run(seed, last := expert())
        logs.append(write_log(folder / f"{seed}.csv", last.rows, ["target", "level", "pump", "valve"]))

    described, controller = clone(expert, logs[:5], applied={"pump": "valve"})

    assert likely_applied(logs[0], DataSelection(expert.sensors, ("pump",))) == {"pump": "valve"}
    assert described["reads_applied"]
    commands, wanted = [], np.array(last.rows)[:, 2]
    for target, level, _, applied in last.rows:
        commands.append(controller.act([target, level])[0])
        controller.advance([applied])
    return commands - wanted, wanted


def test_a_law_that_reads_what_was_applied_is_learnt_from_that_column(tmp_path):
    errors, _ = errors_on_an_unseen_log(SlewAware, tmp_path)

    assert abs(errors).max() <= 0.01


@pytest.mark.slow
def test_a_nonlinear_clone_tracks_what_was_applied_and_does_not_diverge_from_it(tmp_path):
    errors, wanted = errors_on_an_unseen_log(CurvedSlewAware, tmp_path)

    assert np.sqrt(np.mean(errors**2)) < 0.2 * wanted.std()


@pytest.mark.parametrize("rig", [pid_rigs.Servo, pid_rigs.Tank])
def test_a_limit_that_the_logs_touch_only_once_or_twice_does_not_hide_the_integrator(rig, tmp_path):
    logs = rig().write_logs(tmp_path / "logs")

    shred_edge.train(logs, tmp_path / "run", **pid_rigs.COLUMNS)

    model = Run.load(tmp_path / "run").model
    assert model.law.integrates.sum() == 1
    assert model.network is None


def test_training_says_what_it_found_and_how_to_state_it(cli, tmp_path):
    logs = Loop(loops.VelocityPi).write_logs(tmp_path / "logs")
    words = ["train", logs, "--sensors", "target,level", "--controls", "pump", "--out", tmp_path / "run"]

    found, told = cli(*words), cli(*words, "--setpoints", "level=target", "--limits", "pump=0:inf")

    assert "Encoder: stateful, because the expert integrates" in found.out
    assert "--setpoints level=target" in found.err
    assert "--limits pump=0:10" in found.err
    assert "To say so" not in told.err
    assert Run.load(tmp_path / "run").settings.setpoints == {"level": "target"}


@pytest.mark.parametrize(
    ("option", "value", "complaint"),
    [
        ("--setpoints", "levle=target", 'Did you mean "level"'),
        ("--setpoints", "level=level", "its own set point"),
        ("--limits", "pmup=0:1", 'Did you mean "pump"'),
        ("--limits", "pump=5:1", "limits is"),
        ("--limits", "pump=nan:1", "limits is"),
        ("--applied", "pump=valve", '"valve"'),
    ],
)
def test_what_is_stated_of_the_expert_must_fit_the_data(cli, tmp_path, option, value, complaint):
    logs = Loop(loops.VelocityPi).write_logs(tmp_path / "logs", count=3)
    columns = ["--sensors", "target,level", "--controls", "pump"]

    assert complaint in cli.refusal("train", logs, *columns, option, value, "--out", tmp_path / "run")


@pytest.mark.parametrize(("expert", "warned"), [(loops.FilteredPid, True), (loops.Memoryless, False)])
def test_a_window_is_given_when_asked_for_with_a_warning_if_the_expert_integrates(
    expert, warned, tmp_path, caplog
):
    logs = Loop(expert).write_logs(tmp_path / "logs")

    result = shred_edge.train(
        logs, tmp_path / "run", sensors=expert.sensors, controls=["pump"], epochs=1, **SMALL
    )

    assert result["encoder"]["name"] == "window"
    assert ("Give --encoder stateful" in caplog.text) == warned


def test_auto_trains_both_encoders_where_the_first_leaves_room_and_keeps_the_better(tmp_path):
    logs = Loop(loops.Memoryless).write_logs(tmp_path / "logs")
    settings = {"sensors": loops.Memoryless.sensors, "controls": ["pump"], "epochs": 3, "rounds": 1, **SMALL}

    results = {
        encoder: shred_edge.train(logs, tmp_path / encoder, encoder=encoder, **settings)
        for encoder in ("auto", "window", "stateful")
    }

    errors = {encoder: result["errors"]["pump"]["relative_l2"] for encoder, result in results.items()}
    assert errors["auto"] == min(errors["window"], errors["stateful"])
    assert "and the other's" in results["auto"]["encoder"]["reason"]


@pytest.mark.parametrize("encoder", ["window", "stateful"])
def test_max_weights_caps_the_bundle(encoder):
    described, _ = clone(loops.Memoryless, encoder=encoder, max_weights=900, epochs=40, rounds=1)

    assert 450 < described["weights"] <= 900


@pytest.mark.parametrize("bundle", [heater_bundle, scheduled_bundle])
def test_training_counts_the_weights_that_the_bundle_holds(bundle):
    assert count_weights(Run.load(bundle().with_name("run")).model) == Bundle.load(bundle()).count_weights()


def test_a_cap_that_no_policy_meets_is_refused(tmp_path):
    columns = {"sensors": ["a", "b"], "controls": ["u"]}

    with pytest.raises(shred_edge.InputError, match=r"Raise --max-weights to \d+"):
        shred_edge.train(write_logs(tmp_path / "logs"), tmp_path / "run", max_weights=5, **columns)


def test_interrupted_training_resumes_to_the_same_weights(tmp_path, monkeypatch):
    logs = Loop(loops.Memoryless).write_logs(tmp_path / "logs")
    settings = {
        "sensors": loops.Memoryless.sensors,
        "controls": ["pump"],
        "encoder": "stateful",
        "epochs": 60,
    }
    fit, fitted = rounds.fit_network, []

    def fit_one_round(model, training, validation, plan):
        fitted.append(plan.number)
        if fitted == [1, 2]:
            raise KeyboardInterrupt
        return fit(model, training, validation, plan)

    shred_edge.train(logs, tmp_path / "alone", **settings)
    monkeypatch.setattr(rounds, "fit_network", fit_one_round)
    with pytest.raises(KeyboardInterrupt):
        shred_edge.train(logs, tmp_path / "resumed", **settings)
    shred_edge.train(logs, tmp_path / "resumed", **settings)

    alone, resumed = (Run.load(Path(tmp_path, name)).model.arrays() for name in ("alone", "resumed"))
    assert fitted == [1, 2, 2, 3]
    assert "network.head.weight" in alone
    for name, array in alone.items():
        assert_array_equal(array, resumed[name])

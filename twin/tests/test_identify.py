"""Twins of rigs whose true dynamics are known, and logs from which no twin should be trusted."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import shred_edge
from shred_twin.identify.replay import step_responses
from shred_twin.twin_file import HEADER, TwinFile
from testkit.factories.pid_rigs import COLUMNS, Levitator, Mixer, Tank
from testkit.factories.twins import mixer

STORED = Path(__file__).parent / "formats/1.twin"
OPTIONS = ["--sensors", "y,target", "--controls", "u"]


def write_log(path, period_s, **columns):
    table = np.column_stack(list(columns.values()))
    table = np.column_stack([period_s * np.arange(len(table)), table])
    np.savetxt(path, table, "%.6f", ",", header=",".join(["time_s", *columns]), comments="")
    return path


def test_a_twin_has_the_plants_gain_lag_and_dead_time_and_the_sensors_noise():
    twin = TwinFile.read(mixer() / "rig.twin").twin

    (responses,) = step_responses(twin)

    after_delay = (np.arange(responses.shape[1]) - Mixer.delay).clip(0)
    assert twin.trusted
    assert twin.signals.setpoint_names == {"y": "target"}
    assert_allclose(np.median(responses[..., 0], axis=0), 0.6 * (1 - np.exp(-after_delay / 20)), atol=0.005)
    assert twin.noise.deviation == pytest.approx([Mixer.noise], rel=0.1)
    assert twin.noise.resolution == pytest.approx([Mixer.resolution])
    assert all(member.is_linear for member in twin.members)


def test_the_report_shows_measured_against_simulated_and_step_responses():
    page = (mixer() / "twin.html").read_text(encoding="utf-8")

    for text in (
        "This twin is trusted",
        'alt="y, less its set point"',
        'alt="u"',
        'alt="y for each unit of u"',
    ):
        assert text in page


def test_an_unstable_plant_is_judged_in_closed_loop_on_the_logs_named(cli, tmp_path):
    logs = Levitator().write_logs(tmp_path / "logs", count=3)

    result = cli.json("identify", logs, *OPTIONS, "--test", logs / "run0.csv", "--out", tmp_path / "a.twin")

    assert result["trusted"]
    assert result["free_run_rmse"] == {"y": None}
    assert min(result["closed_loop_r2"]["y"], result["tracking_error_r2"]["y"]) > 0.95
    assert [Path(label).name for label in result["tested_on"]] == ["run0.csv"]


def test_a_nonlinear_plant_in_open_loop_gets_a_network_and_runs_free(tmp_path):
    def logged(seed, steps):
        commands = iter(np.repeat(np.random.default_rng(seed).uniform(0.3, 0.9, steps), 40))
        y, _, u = Tank().run(seed, lambda _: [next(commands)], steps).T
        return write_log(tmp_path / f"{seed}.csv", Tank.period_s, y=y, u=u)

    result = shred_edge.identify(
        logged(0, 800), tmp_path / "a.twin", test=logged(1, 400), sensors=["y"], controls=["u"]
    )

    assert result["trusted"]
    assert result["nonlinear"]
    assert result["closed_loop_r2"] == {"y": None}
    assert result["free_run_r2"]["y"] > 0.99


class RestingMixer(Mixer):
    """At its set point from the start, with a load that wanders."""

    first, bias = (45.0,), 25 / 0.6

    def run(self, seed, controller=None, steps=None, **_):
        self._rng, self._load = np.random.default_rng([seed, 1]), 0.0
        return super().run(seed, controller, steps, target=45.0)

    def rates(self, state, u):
        self._load += -0.003 * self._load + self._rng.normal(0, 0.1)
        return super().rates(state, u + self._load)


def test_a_loop_at_rest_is_refused_with_an_experiment_that_then_gives_a_trusted_twin(cli, tmp_path):
    rig, twin = RestingMixer(), tmp_path / "rest.twin"
    logs = rig.write_logs(tmp_path / "logs", count=3)

    result = json.loads(cli("identify", logs, *OPTIONS, "--out", twin, "--json", status=1).out)

    assert not result["trusted"]
    assert "The loop rests" in result["reasons"][0]
    assert (
        "is not trusted"
        in cli("improve", mixer() / "clone", "--plant", twin, "--out", tmp_path / "r", status=1).err
    )
    exported = cli.json("export", mixer() / "clone", "--plant", twin, "--out", tmp_path / "p.shred")
    assert (exported["closed_loop_verdict"], exported["scores"]["closed_loop"]) == ("unknown", None)

    steps = np.genfromtxt(result["experiment"]["file"], delimiter=",", names=True)
    assert len(steps) * rig.period_s == result["experiment"]["duration_s"]
    targets, pid = iter(steps["target"]), rig.pid()
    y, _, u = rig.run(9, lambda reading: pid([reading[0], next(targets)]), len(steps)).T
    excited = write_log(tmp_path / "excited.csv", rig.period_s, y=y, target=steps["target"], u=u)
    assert 0 < u.min() < u.max() < 100
    assert shred_edge.identify(excited, twin, **COLUMNS)["trusted"]


def test_two_actuators_that_always_moved_together_cannot_be_told_apart(tmp_path):
    commands = iter(np.repeat(np.random.default_rng(0).uniform(0, 100, 20), 30))
    y, _, u = Mixer().run(0, lambda _: [next(commands)], 500).T
    log = write_log(tmp_path / "log.csv", 1, y=y, a=u, **{"=b": 2 * u})

    result = shred_edge.identify(log, tmp_path / "a.twin", sensors=["y"], controls=["a", "=b"])

    assert result["free_run_r2"]["y"] > 0.99
    assert "only 1 independent way" in result["reasons"][0]
    lines = Path(result["experiment"]["file"]).read_text(encoding="utf-8").splitlines()
    assert lines[0] == "time_s,a,'=b"
    assert abs(np.corrcoef(np.loadtxt(lines[1:], delimiter=",")[:, 1:].T)[0, 1]) < 0.5


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["--out", "model.bin"], "must end in .twin"),
        (["--external", "yy"], 'Did you mean "y"?'),
        (["--external", "y"], "has no reading that changes"),
        (["--setpoints", "y=goal"], '"goal", which is not a sensor'),
        (["--test", "LOGS"], "leaves none to fit"),
        (["--report", "LOGS/run0.csv"], "is also an input"),
        (["--period", 20], "a twin needs 50"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(cli, tmp_path, monkeypatch, words, complaint):
    monkeypatch.chdir(tmp_path)
    words = [str(word).replace("LOGS", str(mixer() / "logs")) for word in words]

    refusal = cli(
        "identify", mixer() / "logs", *OPTIONS, "--setpoints", "y=target", "--out", "a.twin", *words, status=2
    )

    assert complaint in refusal.err
    assert not list(tmp_path.iterdir())


def test_a_twin_of_the_first_format_still_runs_as_it_did():
    """The file is never made again. The values are those that it gave when it was written."""
    plant = TwinFile.read(STORED).build("", "quick")
    state = plant.start(plant.scenario(np.random.default_rng(0)))

    for _ in range(150):
        state = plant.step(state, plant.expert(state))

    assert plant.twin.trusted
    assert state.values == pytest.approx([53.601, 54.308], abs=1e-3)


def rewritten(change):
    arrays = dict(np.load(STORED))
    header = json.loads(arrays[HEADER].tobytes())
    change(header, arrays)
    np.savez(
        buffer := io.BytesIO(), **arrays | {HEADER: np.frombuffer(json.dumps(header).encode(), np.uint8)}
    )
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (lambda: b"", "is damaged"),
        (lambda: STORED.read_bytes()[:-50], "is damaged"),
        (lambda: rewritten(lambda header, _: header.update(format=2)), "newer shred-edge"),
        (lambda: rewritten(lambda header, _: header["members"][0].update(order=9)), "is damaged"),
        (lambda: rewritten(lambda _, arrays: arrays.update({"0": np.array([Path()])})), "is damaged"),
    ],
    ids=["empty", "cut short", "newer", "inconsistent", "pickled"],
)
def test_a_file_that_is_no_twin_of_ours_is_refused_by_name(cli, tmp_path, content, complaint):
    (path := tmp_path / "bad.twin").write_bytes(content())

    refusal = cli("generate", path, "--out", tmp_path / "data", status=2).err

    assert "bad.twin" in refusal
    assert complaint in refusal

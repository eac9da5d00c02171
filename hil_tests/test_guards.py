"""The runtime as a process: how it stops, enters safe mode and resumes, and that its record replays."""

import json
import signal
import time

import numpy as np
import pytest

from testkit.factories.rigs import write_rig
from testkit.factories.supervisors import LIMITS, NAMES, PERIOD_S, calibrated_bundle, healthy
from testkit.infrastructure.devices import TIMEOUT_S, repeating, until
from testkit.processes import Running

SAFE = b"0.25"


@pytest.fixture
def run(tmp_path, device):
    def run(*options, sensor=None, safety=""):
        calibrated_bundle().write(tmp_path / "policy.shred")
        sensors = {name: sensor or {} for name in NAMES}
        rig = write_rig(tmp_path, {"port": device.path, "boot": 0}, sensors, {"motor": LIMITS})
        rig.write_text(f"{rig.read_text()}[safety]\n{safety}")
        return Running("run", tmp_path / "policy.shred", "--rig", rig, "--json", *options)

    return run


def line(values, **more):
    return json.dumps({**dict(zip(NAMES, values, strict=True)), **more}).encode() + b"\n"


def exchange(device, values, **more):
    device.write(line(values, **more))
    return device.read_until()


@pytest.fixture
def default_sighup():
    """Under nohup the runtime would inherit, and respect, an ignored SIGHUP."""
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    yield
    signal.signal(signal.SIGHUP, before)


@pytest.mark.usefixtures("default_sighup")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT"])
def test_a_signal_sends_safe_values_and_completes_the_record(run, device, tmp_path, name):
    with run("--lockstep", "--record", tmp_path / "record.csv") as running:
        running.await_log("Running")
        commands = [exchange(device, row) for row in healthy(5).tolist()]
        running.process.send_signal(getattr(signal, name))

        assert device.read_until() == SAFE
        assert running.process.wait(TIMEOUT_S) == 0

    assert SAFE not in commands
    recorded = np.genfromtxt(tmp_path / "record.csv", delimiter=",", names=True)["motor"]
    assert np.float32(recorded).tolist() == np.float32(list(map(float, commands))).tolist()


def test_a_manual_rig_resumes_on_sigusr1_and_replay_reproduces_it(cli, run, device, tmp_path):
    rows = iter(healthy(10_000).tolist())
    with run(
        "--lockstep", "--record", tmp_path / "record.mcap", safety='resume = "manual"\nbudget = 1'
    ) as running:
        running.await_log("Running")
        commands = [exchange(device, row) for row in (next(rows), [None] * 3, [None] * 3, next(rows))]
        running.await_log("Control resumes on SIGUSR1")
        running.process.send_signal(signal.SIGUSR1)
        until(lambda: exchange(device, next(rows)) != SAFE)
        ran = json.loads(running.interrupt())

    replayed = cli.json(
        "replay", tmp_path / "policy.shred", tmp_path / "record.mcap", "--out", tmp_path / "out.csv"
    )
    assert [command == SAFE for command in commands] == [False, False, True, True]
    assert (replayed["modes"], replayed["differences"]["motor"]["largest"]) == (ran["modes"], 0)


def test_a_run_in_real_time_with_late_readings_and_a_stall_replays_exactly(cli, run, device, tmp_path):
    start_s = time.monotonic()

    def feed():
        """Send this step's reading and then the last step's, which so arrives late."""
        step = round((time.monotonic() - start_s) / PERIOD_S)
        device.write(b"".join(line(healthy(1, k)[0].tolist(), k=k) for k in (step, step - 1)))

    def await_commands(ticks):
        device.read()
        for _ in range(ticks):
            until(lambda: device.read_until() != SAFE)

    with run("--record", tmp_path / "record.mcap", sensor={"stamp": "k"}, safety="budget = inf") as running:
        running.await_log("Running")
        with repeating(feed, 2 * PERIOD_S):
            await_commands(20)
            running.process.send_signal(signal.SIGSTOP)
            time.sleep(0.1)  # the stall itself
            running.process.send_signal(signal.SIGCONT)
            await_commands(20)
        ran = json.loads(running.interrupt())

    replayed = cli.json(
        "replay", tmp_path / "policy.shred", tmp_path / "record.mcap", "--out", tmp_path / "out.csv"
    )
    assert ran["skipped"] > 0
    assert replayed["late"] == ran["late"] > 0
    assert (replayed["modes"], replayed["differences"]["motor"]["largest"]) == (ran["modes"], 0)


def test_a_record_that_cannot_be_made_is_refused_before_any_command(run, device, tmp_path):
    for path, message in [
        (tmp_path / "no/record", "cannot be written"),
        (tmp_path / "rig.toml", "also an input"),
    ]:
        with run("--record", path) as running:
            assert running.process.wait(TIMEOUT_S) == 2
            assert message in running.log

    assert not device.read()

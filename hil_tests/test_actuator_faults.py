"""What an actuator receives from the runtime, as a process, when either of them is disturbed."""

import contextlib
import json
import os
import signal
import subprocess
import time

import pytest

from testkit.factories.rigs import write_rig
from testkit.factories.supervisors import NAMES, PERIOD_S, calibrated_bundle
from testkit.infrastructure.devices import TIMEOUT_S, Peer, SerialDevice, repeating, until
from testkit.infrastructure.mosquitto import Mosquitto
from testkit.processes import Running

SAFE, SLEW = 8.0, 0.5  # far from the policy's commands, so the motor is always on a ramp
MOTOR = {"motor": {"min": -9, "max": 9, "safe": SAFE, "slew": SLEW}}
SENSORS = {name: {"screen": False} for name in NAMES}


@pytest.fixture
def run(tmp_path):
    def run(rig, *options, resume="auto"):
        calibrated_bundle().write(tmp_path / "policy.shred")
        rig.write_text(f'{rig.read_text()}[safety]\nbudget = 50\nresume = "{resume}"\n')
        arguments = "--rig", rig, "--json", "--engine", "numpy", *options
        return Running("run", tmp_path / "policy.shred", *arguments)

    return run


@pytest.fixture
def two_ports(tmp_path, device):
    """A function that writes a rig whose motor is `device`. Its sensors are on another port, and report."""

    def two_ports(boot=0):
        rig = write_rig(tmp_path, {"port": daq.path, "boot": 0}, SENSORS, {"motor": MOTOR["motor"] | drive})
        link = f'[links]\ndrive = {{ port = "{device.path}", boot = {boot} }}'
        rig.write_text(rig.read_text().replace("[links]", link))
        return rig

    drive = {"link": "drive"}
    with SerialDevice(tmp_path / "daq") as daq, repeating(lambda: offer(daq, reading()), PERIOD_S):
        yield two_ports


def on_broker(tmp_path, broker):
    sensors = {name: {"topic": "in", **more} for name, more in SENSORS.items()}
    return write_rig(tmp_path, {"broker": broker.url}, sensors, {"motor": {"topic": "u", **MOTOR["motor"]}})


def reading(value=0.0):
    return json.dumps(dict.fromkeys(NAMES, value))


def offer(device, text):
    """Send a line, unless the port is full."""
    os.set_blocking(device.fileno(), False)
    with contextlib.suppress(BlockingIOError):
        os.write(device.fileno(), f"{text}\n".encode())


def await_ramp(receive):
    """Wait until the motor is well away from its safe value."""
    until(lambda: float(receive()) < SAFE - 5 * SLEW * PERIOD_S, step=lambda: None)


def assert_starts_from_safe(device):
    assert float(device.read_until()) == SAFE
    first = until(lambda: SAFE - float(device.read_until()), step=lambda: None)
    assert 0 < first <= SLEW * PERIOD_S


def test_slew_counts_from_the_safe_value_after_a_boot_and_a_manual_rig_waits_after_a_replug(
    run, two_ports, device
):
    with run(two_ports(boot=0.5), resume="manual") as running:
        assert_starts_from_safe(device)
        await_ramp(device.read_until)

        device.unplug()
        running.await_log("contact with motor was lost. Control resumes on SIGUSR1")
        device.plug()

        assert {float(device.read_until()) for _ in range(20)} == {SAFE}
        running.process.send_signal(signal.SIGUSR1)
        await_ramp(device.read_until)


def test_ctrl_z_sends_safe_values_before_it_suspends_and_control_starts_from_them(run, two_ports, device):
    with run(two_ports()) as running:
        await_ramp(device.read_until)

        running.process.send_signal(signal.SIGTSTP)

        assert os.WIFSTOPPED(os.waitpid(running.process.pid, os.WUNTRACED)[1])
        assert float(device.read(TIMEOUT_S).split()[-1]) == SAFE
        running.process.send_signal(signal.SIGCONT)
        assert_starts_from_safe(device)


def test_a_stop_during_boot_waits_for_the_device(run, two_ports, device):
    with run(two_ports(boot=2.5)) as running:
        running.await_log("Running")

        assert json.loads(running.interrupt())["undelivered"] == []

    assert float(device.read(TIMEOUT_S)) == SAFE


def test_a_record_that_never_opens_holds_up_neither_control_nor_the_safe_values(
    run, two_ports, device, tmp_path
):
    os.mkfifo(tmp_path / "record.csv")
    with run(two_ports(), "--record", tmp_path / "record.csv") as running:
        await_ramp(device.read_until)
        summary = json.loads(running.interrupt())

    assert float(device.read(TIMEOUT_S).split()[-1]) == SAFE
    assert summary["unrecorded"] == summary["ticks"]


def test_a_log_that_nobody_reads_holds_up_neither_control_nor_the_safe_values(run, two_ports, device):
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    with contextlib.suppress(BlockingIOError):
        while True:
            os.write(writer, b" " * 512)
    os.set_blocking(writer, True)
    rig = two_ports()
    rig.write_text(
        rig.read_text() + 'jets = { link = "daq", index = 0, min = -1, max = 1 }\n'
    )  # or start-up warns of it
    with (
        os.fdopen(reader),
        os.fdopen(writer, "w"),
        subprocess.Popen(run(rig).command, stderr=writer) as process,
    ):
        try:
            await_ramp(device.read_until)
            process.terminate()

            until(lambda: float(device.read_until()) == SAFE, step=lambda: None)
        finally:
            process.kill()


def test_a_stop_just_after_the_port_was_lost_waits_for_it_to_return(run, two_ports, device):
    with run(two_ports()) as running:
        await_ramp(device.read_until)
        device.unplug()
        running.process.terminate()
        running.await_log('to send safe values on link "drive"')

        device.plug()

        assert float(device.read_until()) == SAFE
        assert running.process.wait(TIMEOUT_S) == 0


def test_a_safe_value_that_the_broker_never_confirms_is_an_error(run, tmp_path):
    with Mosquitto() as broker, run(on_broker(tmp_path, broker)) as running:
        running.await_log("Running")
        broker.process.send_signal(signal.SIGSTOP)

        assert json.loads(running.interrupt(status=1))["undelivered"] == ["motor"]
        assert "motor: may still be on" in running.log


@pytest.mark.parametrize("link", ["serial", "mqtt"])
def test_readings_that_waited_out_a_freeze_are_never_used(run, tmp_path, device, link):
    with contextlib.ExitStack() as stack:
        if link == "mqtt":
            broker = stack.enter_context(Mosquitto())
            peer, rig = stack.enter_context(Peer(broker, "u")), on_broker(tmp_path, broker)
            send, receive = lambda text: peer.publish("in", text), peer.next_payload
        else:
            rig = write_rig(tmp_path, {"port": device.path, "boot": 0}, SENSORS, MOTOR)
            send, receive = lambda text: offer(device, text), device.read_until
        running = stack.enter_context(run(rig, "--record", tmp_path / "record.csv"))
        with repeating(lambda: send(reading(0.5)), PERIOD_S):
            await_ramp(receive)
        running.process.send_signal(signal.SIGSTOP)
        os.waitpid(running.process.pid, os.WUNTRACED)
        for _ in range(300):
            send(reading(0.77))
        time.sleep(1)  # the freeze itself
        running.process.send_signal(signal.SIGCONT)
        until(lambda: float(receive()) == SAFE, step=lambda: None)
        with repeating(lambda: send(reading(-0.5)), PERIOD_S):
            await_ramp(receive)
        summary = json.loads(running.interrupt())

    assert summary["dropped"]["daq"]["stale"] > 0
    assert ",0.77," not in (tmp_path / "record.csv").read_text()

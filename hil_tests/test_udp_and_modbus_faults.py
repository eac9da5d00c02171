"""What a UDP or a Modbus device gets from the runtime, as a process, when either of them is disturbed."""

import contextlib
import csv
import json
import os
import signal
import struct
import time

import numpy as np
import pytest

from shred_bridge.config.loader import load_rig
from shred_bridge.rig import Rig
from testkit.factories.releases import POLICY
from testkit.factories.rigs import write_rig
from testkit.infrastructure.devices import TIMEOUT_S, UdpDevice, repeating, until
from testkit.infrastructure.modbus import ModbusDevice
from testkit.processes import Running

PERIOD_S = 0.02  # of the policy
SAFE, SLEW = 8.0, 0.5  # far from the policy's commands, so the motor is always on a ramp
MOTOR = {"output": "control", "min": -9, "max": 9, "safe": SAFE, "slew": SLEW}
OUTAGE_S = 1.0


class Target(UdpDevice):
    """Sends its reading as doubles once a period, for as long as it is on."""

    addresses = {}, {}, {}

    def __init__(self):
        super().__init__()
        self.link["pack"], self.reading = "<d", 0.0

    def plug(self):
        super().plug()
        self._sending = contextlib.ExitStack()
        self._sending.enter_context(repeating(self.report, PERIOD_S))

    def unplug(self):
        self._sending.close()
        super().unplug()

    def measure(self, value):
        self.reading = value

    def report(self):
        self.write(struct.pack("<2d", self.reading, self.reading))

    def next_command(self):
        return struct.unpack("<d", self.read())[0]


class Plc(ModbusDevice):
    """Holds its reading in hundredths, and its command as a float."""

    addresses = (*({"register": n, "scale": 0.01} for n in (0, 1)), {"register": 10, "type": "float32"})

    def plug(self):
        while not self.requests.empty():
            self.requests.get()
        super().plug()

    def measure(self, value):
        self.set(0, *[round(100 * value)] * 2)

    def report(self):
        """Do nothing: it speaks only when asked."""

    def next_command(self):
        return struct.unpack(">f", struct.pack(">2H", *self.next_write().words))[0]


@pytest.fixture(params=["udp", "modbus tcp", "modbus rtu"])
def device(request, tmp_path):
    with (
        Target()
        if request.param == "udp"
        else Plc(tmp_path / "port" if "rtu" in request.param else None) as made
    ):
        yield made


@pytest.fixture
def rig(tmp_path, device):
    a, b, motor = device.addresses
    sensors = {"a": a | {"screen": False}, "b": b | {"screen": False}}
    path = write_rig(tmp_path, device.link, sensors, {"motor": motor | MOTOR})
    path.write_text(path.read_text() + "[safety]\nbudget = 20\n")
    return path


def await_ramp(device):
    """Wait until the motor is well away from its safe value, and return the commands on the way."""
    commands = [device.next_command()]
    until(lambda: commands[-1] < SAFE - 5 * SLEW * PERIOD_S, lambda: commands.append(device.next_command()))
    return commands


def assert_starts_from_safe(commands):
    assert commands[0] == SAFE
    assert 0 < -np.diff(commands).min() <= 1.001 * SLEW * PERIOD_S


def test_through_an_outage_a_freeze_and_a_stop_the_motor_always_starts_from_and_ends_at_its_safe_value(
    rig, device, tmp_path, record_property
):
    record = tmp_path / "record.csv"
    with Running("run", POLICY, "--rig", rig, "--engine", "numpy", "--record", record, "--json") as run:
        assert_starts_from_safe(await_ramp(device))

        device.unplug()
        run.await_log("contact with motor was lost")
        time.sleep(OUTAGE_S)
        device.plug()
        returned_s = time.monotonic()
        device.measure(0.25)
        assert_starts_from_safe(await_ramp(device))
        record_property("delay_s", delay_s := time.monotonic() - returned_s)

        run.process.send_signal(signal.SIGSTOP)
        os.waitpid(run.process.pid, os.WUNTRACED)
        device.measure(0.77)
        for _ in range(100):
            device.report()
        time.sleep(0.5)  # the freeze itself
        device.measure(0.5)
        time.sleep(2 * PERIOD_S)
        run.process.send_signal(signal.SIGCONT)
        until(lambda: device.next_command() == SAFE, step=lambda: None)
        await_ramp(device)

        device.unplug()
        run.process.terminate()
        run.await_log('to send safe values on link "daq"')
        device.plug()
        assert device.next_command() == SAFE
        summary = json.loads(run.process.communicate(timeout=TIMEOUT_S)[0])

    with record.open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert (run.process.returncode, summary["undelivered"]) == (0, [])
    assert delay_s < 3
    assert {row["a"] for row in rows} == {"", "0.0", "0.25", "0.5"}
    assert sum(row["a"] == "" for row in rows) > OUTAGE_S / PERIOD_S / 2, "it ticks through the outage"


def test_a_safe_value_that_no_device_is_there_to_take_is_reported(rig, device, monkeypatch):
    monkeypatch.setattr("shred_bridge.actuator_links.DELIVERY_S", 0.6)
    with Rig(load_rig(rig), ["a", "b"], {"motor": 1}, PERIOD_S) as opened:
        device.unplug()

        opened.close({"motor": np.array([SAFE])})

    assert opened.undelivered == ["motor"]

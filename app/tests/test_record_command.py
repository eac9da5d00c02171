"""`record` logs a rig under another controller, in a form that `train` reads."""

import contextlib
import itertools
import json
import resource
import struct
import threading
import time

import numpy as np
import pytest

from testkit.factories.logs import read_channels
from testkit.factories.rigs import write_rig
from testkit.infrastructure.devices import TIMEOUT_S, Peer, SerialDevice, UdpDevice, repeating, until
from testkit.infrastructure.modbus import ModbusDevice
from testkit.infrastructure.mosquitto import Mosquitto
from testkit.processes import Running

PERIOD_S = 0.06


def test_each_row_holds_a_reading_and_the_command_that_answered_it(tmp_path):
    steps, enough = itertools.count(), threading.Event()

    def other_controller():
        step = next(steps)
        device.write(b"%d\n" % step)
        time.sleep(PERIOD_S / 10)
        peer.publish("motor", -step)
        if step == 30:
            enough.set()

    out = tmp_path / "episode.csv"
    with SerialDevice(tmp_path / "port") as device, Mosquitto() as broker, Peer(broker, "#") as peer:
        (tmp_path / "rig.toml").write_text(f"""
            links.daq.port = "{device.path}"
            links.lab.broker = "{broker.url}"
            sensors."=a,1".link = "daq"
            actuators.u = {{ link = "lab", topic = "motor" }}
        """)
        with Running(
            "record", "--rig", tmp_path / "rig.toml", "--period", PERIOD_S, "--out", out, "--json"
        ) as job:
            job.await_log("Recording")
            with repeating(other_controller, PERIOD_S):
                assert enough.wait(TIMEOUT_S)
            result = json.loads(job.interrupt())
        assert device.read() == b""
        assert {peer.messages.get().topic for _ in range(peer.messages.qsize())} == {"motor"}

    episode = read_channels([out], ["=a,1"], ["u"])[0]
    _, readings, commands = np.genfromtxt(out, delimiter=",", skip_header=1).T
    assert out.read_text().startswith('time,"\'=a,1",u\n')
    assert episode.period_s == pytest.approx(PERIOD_S)
    assert result["rows"] == len(readings) > 10
    assert np.mean(commands == -readings) > 0.7  # all of them, but for a busy machine


def test_a_silent_rig_leaves_an_earlier_recording_alone(tmp_path):
    out = tmp_path / "episode.csv"
    out.write_text("earlier")
    with SerialDevice(tmp_path / "port") as device:
        rig = write_rig(tmp_path, {"port": device.path}, {"a": {}})
        with Running("record", "--rig", rig, "--period", 0.01, "--out", out, "--seconds", 0.1) as job:
            assert job.process.wait(TIMEOUT_S) == 1
            assert "no readings came" in job.log

    assert out.read_text() == "earlier"
    assert not list(tmp_path.glob(".*"))


@contextlib.contextmanager
def recording_over_an_earlier_file(folder):
    """Yield a `record` job whose one sensor always reads 0.123456789, and the file that it writes."""
    out = folder / "episode.csv"
    out.write_text("earlier")
    with SerialDevice(folder / "port") as device:
        rig = write_rig(folder, {"port": device.path}, {"a": {"hold": True}})
        with Running("record", "--rig", rig, "--period", 0.01, "--out", out) as job:
            job.await_log("Recording")
            with repeating(lambda: device.write(b"0.123456789\n"), 0.01):
                until(lambda: out.exists() and out.read_text().count("\n") > 10)
                yield job, out


def readings_in(path):
    return [line.split(",")[1] for line in path.read_text().splitlines()[1:]]


def test_a_kill_leaves_the_rows_so_far_and_the_earlier_file(tmp_path):
    with recording_over_an_earlier_file(tmp_path) as (job, out):
        job.process.kill()
        job.process.wait(TIMEOUT_S)

    assert readings_in(out)[:10] == ["0.123456789"] * 10
    assert (tmp_path / "episode.csv.1.bak").read_text() == "earlier"


def test_a_recording_that_ends_well_replaces_the_earlier_file(tmp_path):
    with recording_over_an_earlier_file(tmp_path) as (job, out):
        job.interrupt()

    assert list(tmp_path.glob("*episode*")) == [out]


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")
def test_a_full_disk_leaves_every_whole_row_and_says_how_many(tmp_path):
    with recording_over_an_earlier_file(tmp_path) as (job, out):
        resource.prlimit(job.process.pid, resource.RLIMIT_FSIZE, (1500, 1500))
        assert job.process.wait(TIMEOUT_S) == 1
        said = job.log

    assert set(readings_in(out)) == {"0.123456789"}
    assert out.read_text().endswith("\n")
    assert f"It keeps its first {len(readings_in(out))} rows" in said
    assert len(readings_in(out)) > 80


@pytest.mark.parametrize("period", ["0", "-1", "nan", "soon"])
def test_the_period_must_be_a_length_of_time(tmp_path, period):
    with Running("record", "--rig", "rig.toml", f"--period={period}", "--out", tmp_path / "out.csv") as job:
        assert job.process.wait(TIMEOUT_S) == 2
        assert "--period" in job.log.splitlines()[-1]


def test_over_modbus_the_other_controllers_commands_are_read_back_from_their_registers(tmp_path):
    valve = {"register": 10, "type": "int16", "scale": 0.1, "min": -50, "max": 50}
    with ModbusDevice() as plc:
        plc.set(0, 7)
        plc.set(10, 0x10000 - 125)
        rig = write_rig(tmp_path, plc.link, {"level": {"register": 0}}, {"valve": valve})

        assert recorded(rig) == {"level": 7, "valve": -12.5}
    assert {plc.requests.get().function for _ in range(plc.requests.qsize())} == {3}


def test_over_udp_they_are_one_more_field(tmp_path):
    with UdpDevice() as target, repeating(lambda: target.write(struct.pack("<2d", 7, -12.5)), PERIOD_S):
        valve = {"incumbent": {"link": "daq", "field": 2}}
        rig = write_rig(tmp_path, target.link | {"pack": "<d"}, {"level": {}}, {"valve": valve})

        assert recorded(rig) == {"level": 7, "valve": -12.5}


def recorded(rig):
    """Record a few rows, and return each channel's highest value."""
    out = rig.with_name("episode.csv")
    with Running("record", "--rig", rig, "--period", PERIOD_S, "--out", out) as job:
        until(lambda: out.exists() and out.read_text().count("\n") > 3)
        job.interrupt()
    table = np.genfromtxt(out, delimiter=",", names=True)
    return {name: np.nanmax(table[name]) for name in table.dtype.names[1:]}

"""The TCLab's own firmware, in simavr, at the far end of the rig file that ships for it."""

import csv
import json
import socket
from pathlib import Path

import numpy as np
import pytest

from shred_bridge.rig import Rig
from testkit.factories.rigs import make_rig
from testkit.factories.stateful import heater_bundle
from testkit.infrastructure.devices import TIMEOUT_S, free_udp_port, until
from testkit.infrastructure.tclab import TCLab, build_firmware
from testkit.processes import Running

RIG = Path(__file__).parents[1] / "examples/rigs/tclab.toml"
RESOLUTION_C = 0.47  # a step of the converter is 0.32, simavr reads up to 0.1 low, and a millivolt is 0.1
STEPS = 120  # of 5 s


@pytest.fixture(scope="module")
def firmware(peers, tmp_path_factory):
    return build_firmware(peers, tmp_path_factory.mktemp("tclab"))


@pytest.fixture
def kit(firmware, tmp_path):
    with TCLab(firmware, tmp_path / "ttyACM0") as kit:
        yield kit


def test_the_shipped_rig_file_brings_both_heaters_to_their_set_points_and_leaves_them_off(kit, tmp_path):
    port, rig, record = free_udp_port(), tmp_path / "rig.toml", tmp_path / "record.csv"
    rig.write_text(RIG.read_text().replace("/dev/", f"{tmp_path}/").replace("25000", str(port)))

    with Running("run", heater_bundle(), "--rig", rig, "--lockstep", "--record", record, "--json") as run:
        run.await_log("Running")
        with socket.socket(type=socket.SOCK_DGRAM) as operator:
            operator.sendto(b"SP1=45 SP2=38\n", ("127.0.0.1", port))
        for steps in range(len(kit.history) + STEPS):  # each with its own deadline, for a busy machine
            until(lambda: len(kit.history) > steps)  # noqa: B023
        summary = json.loads(run.interrupt())

    with record.open(encoding="utf-8") as file:
        read = np.array([[float(row["T1"]), float(row["T2"])] for row in csv.DictReader(file)])
    assert read == pytest.approx(np.array(kit.history[: len(read)]), abs=RESOLUTION_C)
    assert kit.history[-1] == pytest.approx([45, 38], abs=0.5)
    assert (summary["dropped"], summary["undelivered"]) == ({}, [])
    assert kit.power().tolist() == [0, 0]


@pytest.mark.parametrize(
    ("link", "sensors"),
    [
        ({"query": "T2"}, {"T2": {}}),  # and nothing says that commands are answered
        ({"query": "SCAN", "reply_lines": 4, "ack": True}, {"T2": {"line": 2}, "T1": {"line": 1}}),
    ],
)
def test_in_real_time_the_answer_to_a_command_is_never_a_temperature(kit, tmp_path, link, sensors):
    kit.set_temperatures([30, 40])
    link = {"port": kit.path, "template": "Q1 {Q1:.2f}", **link}
    readings = []

    with Rig(make_rig(tmp_path, link, sensors, {"Q1": {}}), list(sensors), {"Q1": 1}, 0.05) as rig:
        for _ in range(15):
            assert rig.wait(TIMEOUT_S)
            readings.append(rig.latest())
            rig.send({"Q1": [3.5]})

    assert np.array(readings) == pytest.approx(np.tile([40, 30][: len(sensors)], (15, 1)), abs=RESOLUTION_C)
    assert kit.power().tolist() == [3.5, 0]

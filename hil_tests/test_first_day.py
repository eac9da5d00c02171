"""A first day on a rig that has a controller, in real time, over a real broker and a pseudo-terminal.

The rig is the simulated heater at a hundred times its speed, and the incumbent is a process of its own.
"""

import contextlib
import csv
import json
import subprocess
import sys
from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest

import shred_edge
from shred_runtime.bundle.archive import Bundle
from shred_sim.plants.heater import Heater
from testkit.factories.stateful import heater_bundle
from testkit.infrastructure.devices import Peer, repeating, until
from testkit.infrastructure.mosquitto import Mosquitto
from testkit.processes import Running
from testkit.scratch import ROOT

PERIOD_S, SLEW = 0.05, 600
RIG = """
[links.lab]
broker = "{url}"
status = "rig/status"
[links.kit]
port = "{port}"
boot = 0
[sensors]
T1 = {{ link = "kit", budget = 20 }}
T2 = {{ link = "kit", budget = 20 }}
SP1 = {{ link = "kit", hold = true }}
SP2 = {{ link = "kit", hold = true }}
"""
ACTUATOR = """
[actuators.Q{n}]
link = "lab"
topic = "rig/q{n}"
min = 0
max = 100
slew = {slew}
incumbent = {{ link = "lab", topic = "{prefix}/q{n}", timeout_s = 1 }}
applied = {{ link = "lab", topic = "rig/applied{n}" }}
"""
SAFETY = """
[safety]
budget = 20
fallback = "incumbent"
requests = { link = "lab", topic = "rig/requests" }
trips = [{ sensor = "T1", above = 80 }]
"""


class HeaterRig:
    """Steps the heater, sends its readings to the port and the broker, and takes its commands from that."""

    def __init__(self, device, peer):
        self.mode, self.dead, self.received, self.errors = None, set(), [], []
        self._device, self._peer, self._plant = device, peer, Heater()
        self._state, self._control = self._plant.start(np.array([1, 0, 21.0])), np.zeros(2)

    def step(self):
        while not self._peer.messages.empty():
            message = self._peer.messages.get()
            if message.topic == "rig/status":
                self.mode = message.payload.decode()
            else:
                self.received.append((message.topic, message.payload))
                if message.topic.startswith("rig/q"):
                    self._control[int(message.topic[-1]) - 1] = float(message.payload)
        self._state = self._plant.step(self._state, self._control)
        self.errors.append(self._plant.cost(self._state))
        reading = dict(zip(Heater.sensors, self._plant.sense(self._state).tolist(), strict=True))
        self._device.write(
            " ".join(f"{k}={v}" for k, v in reading.items() if k not in self.dead).encode() + b"\n"
        )
        self._peer.publish("readings", json.dumps(reading))

    def await_mode(self, mode, steps=0):
        until(lambda: self.mode == mode)
        self.pass_steps(steps)

    def pass_steps(self, steps):
        end = len(self.errors) + steps
        until(lambda: len(self.errors) >= end)

    def payloads(self, topic):
        return [float(payload) for each, payload in self.received if each == topic]


@pytest.fixture
def bundle(tmp_path):
    slow = Bundle.load(heater_bundle())
    replace(slow, manifest=replace(slow.manifest, period_s=PERIOD_S)).write(tmp_path / "fast.shred")
    return tmp_path / "fast.shred"


@contextlib.contextmanager
def bench(folder, device, prefix, safety=""):
    """Yield the running rig, its incumbent's process and a client of the broker. Writes rig.toml."""
    with Mosquitto() as broker, Peer(broker, "rig/+", "pi/+") as peer:
        actuators = "".join(ACTUATOR.format(n=n, prefix=prefix, slew=SLEW) for n in (1, 2))
        (folder / "rig.toml").write_text(RIG.format(url=broker.url, port=device.path) + actuators + safety)
        command = [sys.executable, "-m", "testkit.infrastructure.incumbent", str(broker.port), prefix]
        with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE) as incumbent:
            try:
                incumbent.stdout.readline()
                rig = HeaterRig(device, peer)
                with repeating(rig.step, PERIOD_S):
                    yield rig, incumbent, peer
            finally:
                incumbent.kill()


def test_shadow_hand_over_lose_a_sensor_fall_back_lose_the_incumbent_and_go_safe(
    cli, tmp_path, device, bundle
):
    rigfile, record = tmp_path / "rig.toml", tmp_path / "day.csv"
    with bench(tmp_path, device, "pi", SAFETY) as (rig, incumbent, peer):
        peer.publish("rig/requests", "handover", retain=True)
        with Running("run", bundle, "--rig", rigfile, "--shadow", "--record", record) as run:
            run.await_log("a retained request is never obeyed")
            rig.await_mode("shadow", steps=40)
            peer.publish("rig/requests", "handover", retain=True)
            until(lambda: run.log.count("a retained request is never obeyed") == 2)
            status = cli.json("status", "--rig", rigfile)

            assert cli.json("handover", "--rig", rigfile, "--for", 0.5)["mode"] != "shadow"
            until(lambda: run.log.count("with the policy in shadow") == 2)
            peer.publish("rig/requests", "handover")
            rig.await_mode("live", steps=20)
            assert shred_edge.handback(rig=rigfile)["mode"] == "shadow"
            shred_edge.handover(rig=rigfile)
            rig.await_mode("live", steps=20)

            rig.dead.add("T1")
            rig.await_mode("fallback", steps=20)
            assert "waiting for T1" in cli("handover", "--rig", rigfile, status=1).err
            incumbent.kill()
            rig.await_mode("safe", steps=3)
            printed = run.interrupt()
            rig.await_mode("offline")  # which follows the last command

    assert status["mode"] == "shadow"
    assert set(status["commands"]["Q1"]) == {"applied", "policy", "incumbent"}
    assert status["disagreement"]["Q1"]["rms"] < 10
    assert "Agreement does not prove stability" in printed
    rows = [row for row in csv.DictReader(record.open()) if row["Q1"]]
    drivers = [row["mode"] if row["mode"] in ("shadow", "fallback", "safe") else "policy" for row in rows]
    assert [key for key, _ in groupby(drivers)] == ["shadow", "policy"] * 3 + ["fallback", "safe"]
    driven = [float(row["Q1"]) for row in rows if row["mode"] != "safe"]
    assert np.abs(np.diff(driven)).max() <= SLEW * PERIOD_S + 1e-4
    fallen_back = [row for row in rows if row["mode"] == "fallback" and row["Q1.incumbent"]][-1]
    assert float(fallen_back["Q1"]) == pytest.approx(float(fallen_back["Q1.incumbent"]))
    assert rig.payloads("rig/q1")[: len(rows)] == pytest.approx([float(row["Q1"]) for row in rows])
    assert rig.payloads("rig/applied1")[: len(rows)] == rig.payloads("rig/q1")[: len(rows)]
    assert rig.payloads("rig/q1")[-1] == 0

    replayed = cli.json("replay", bundle, record, "--rig", rigfile, "--out", tmp_path / "again.csv")
    assert [each["largest"] for each in replayed["differences"].values()] == [0, 0]


def test_nothing_is_written_where_the_incumbent_drives_the_actuators_itself(cli, tmp_path, device, bundle):
    rigfile, record = tmp_path / "rig.toml", tmp_path / "day.mcap"
    with bench(tmp_path, device, "rig") as (rig, incumbent, peer):
        assert "Add --shadow" in cli.refusal("run", bundle, "--rig", rigfile)
        with Running("run", bundle, "--rig", rigfile, "--shadow", "--record", record, "--json") as run:
            rig.await_mode("shadow", steps=30)
            peer.publish("rig/requests", "handover")  # which this rig file does not allow
            assert "do not pass through this run" in cli("handover", "--rig", rigfile, status=1).err
            incumbent.kill()
            incumbent.wait()
            rig.pass_steps(10)
            heard = len(rig.payloads("rig/q1"))
            rig.dead.add("T1")
            rig.pass_steps(25)
            summary = json.loads(run.interrupt())
            rig.await_mode("offline", steps=2)

    assert len(rig.payloads("rig/q1")) == heard
    assert not rig.payloads("rig/applied1")
    assert list(summary["modes"]) == ["shadow"]
    assert summary["disagreement"]["Q1"]["ticks"] > 20
    replayed = cli.json("replay", bundle, record, "--out", tmp_path / "again.csv")
    assert replayed["disagreement"] == summary["disagreement"]

"""The example rig for the cylinder wake, with the plant on the far side of two pseudo-terminals."""

from pathlib import Path

import numpy as np
import pytest

import shred_edge
from shred_bridge.codecs.frames import GREETING, VERSION, Frame, Kind, decode, encode
from shred_sim.registry import PlantSpec
from testkit.infrastructure.devices import SerialDevice
from testkit.processes import Running

RIG = Path(__file__).parents[1] / "examples/rigs/cylinder-serial.toml"
STEPS = 6


@pytest.fixture
def plant():
    return PlantSpec("cylinder", "quick").build()


@pytest.fixture
def bundle(plant, tmp_path):
    """A bundle with the plant's sensors, actuators and period. What it has learnt does not matter here."""
    rng = np.random.default_rng(0)
    arrays = {"sensors": rng.uniform(-20, 20, (4, 20, 3)), "control": rng.normal(2, 1, (4, 20, 54))}
    np.savez(tmp_path / "data.npz", **arrays, sensor_names=plant.sensors, period=plant.period_s)
    small = {"window": 3, "epochs": 1, "rounds": 1, "hidden": 8, "layers": 1, "decoder": [8]}
    shred_edge.train(tmp_path / "data.npz", tmp_path / "run", **small)
    shred_edge.export(tmp_path / "run", tmp_path / "policy.shred")
    return tmp_path / "policy.shred"


def next_frame(device, kind):
    while True:
        if (piece := device.read_until(b"\0")) and (frame := decode(piece)).kind == kind:
            return frame


def test_all_54_commands_reach_the_cylinder_in_order(plant, bundle, tmp_path):
    rig, controller = tmp_path / "rig.toml", shred_edge.Controller.load(bundle, "float32")
    rig.write_text(RIG.read_text(encoding="utf-8").replace("/dev/", f"{tmp_path}/"), encoding="utf-8")
    with (
        SerialDevice(tmp_path / "ttyACM0") as probes,
        SerialDevice(tmp_path / "ttyACM1") as valves,
        Running("run", bundle, "--rig", rig, "--lockstep", "--precision", "float32") as run,
    ):
        assert list(next_frame(valves, Kind.HELLO).body) == [VERSION, 0, plant.control_size]
        valves.write(encode(Frame(Kind.GREETING, 0, GREETING.pack(VERSION, 0, 54, 1, 500))))
        run.await_log("Running")
        state = plant.start([0.39])
        for _ in range(STEPS):
            reading = plant.sense(state)
            probes.write(",".join(map(str, reading)).encode() + b"\n")
            command = np.frombuffer(next_frame(valves, Kind.COMMANDS).body, "<f4")
            assert command == pytest.approx(controller.step(reading), abs=1e-4)
            state = plant.step(state, command)
        run.interrupt()

        assert not np.frombuffer(next_frame(valves, Kind.COMMANDS).body, "<f4").any()

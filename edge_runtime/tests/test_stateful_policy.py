"""What a stateful policy's memory does on every engine, under a rig's limits, and when control stops."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import shred_edge
from shred_bridge.config.loader import load_rig
from shred_bridge.readings.timestamps import AgedReading
from shred_runtime.bundle.archive import Bundle
from shred_runtime.control.supervisor import Supervisor, TickInput
from shred_runtime.inference.engine_selection import load_verified_runner
from shred_runtime.inference.engines.numpy import NumpyEngine
from shred_runtime.inference.policy_runner import PolicyRunner
from testkit.factories.loops import GainSchedule, Loop
from testkit.factories.stateful import heater_bundle, scheduled_bundle

ENGINES = [("numpy", "float32"), ("onnxruntime", "float32"), ("litert", "float32"), ("litert", "int8")]
ENGINES += [("c", "float32"), ("c", "int8")]
WARM, COLD, LOST = [40.0, 40.0, 40.0, 40.0], [39.0, 40.0, 40.0, 40.0], [math.nan] * 4
PER_STEP = 8 * 5 / 150  # what the first heater's PI integrates for an error of 1 °C


class HeaterRig:
    """The heater's clone under a supervisor. Call it with a reading, for the first heater's command."""

    def __init__(self, folder, limits="min = 0, max = 100"):
        sensors = "".join(
            f'{name} = {{ link = "a", screen = false }}\n' for name in ("T1", "T2", "SP1", "SP2")
        )
        actuators = "".join(f'{name} = {{ link = "a", {limits} }}\n' for name in ("Q1", "Q2"))
        text = (
            f'[links.a]\nport = "loop://"\n[safety]\nbudget = 2\n[sensors]\n{sensors}[actuators]\n{actuators}'
        )
        (folder / "rig.toml").write_text(text)
        runner = load_verified_runner(Bundle.load(heater_bundle()), "float32")
        self.supervisor, self._step = Supervisor(runner, load_rig(folder / "rig.toml")), 0

    def __call__(self, reading, steps=1, late=()):
        for _ in range(steps):
            self._step += 1
            tick = self.supervisor.step(TickInput(5.0 * self._step, reading, late))
        return float(tick.commands["Q1"][0])


@pytest.mark.parametrize(("engine", "precision"), ENGINES)
def test_every_engine_follows_a_whole_run_with_gaps(engine, precision):
    readings = Loop(GainSchedule).run(40)[:, :2]
    readings[5::7, 1] = np.nan
    bundle = Bundle.load(scheduled_bundle())
    reference = load_verified_runner(bundle, "float32", "numpy").trace(readings)

    trace = load_verified_runner(bundle, precision, engine).trace(readings)

    assert "gain.weight" in bundle.arrays("weights")
    assert_allclose(trace.coefficients, reference.coefficients, atol=0.02 if precision == "int8" else 2e-3)


@pytest.mark.parametrize(("engine", "precision"), ENGINES)
def test_an_integrator_neither_leaks_nor_creeps_in_any_precision(engine, precision):
    controller = shred_edge.Controller.load(scheduled_bundle(), precision, engine)
    for _ in range(40):
        controller.step([5.0, 4.0])

    commands = [controller.step([4.3, 4.3])[0] for _ in range(6000)]

    assert commands[1000] > 1  # it holds what it has integrated
    assert commands[-1] == pytest.approx(commands[1000], abs=1e-3)


def test_an_increment_below_float32s_resolution_still_adds_up():
    bundle = Bundle.load(heater_bundle())
    runner = PolicyRunner(bundle, NumpyEngine(bundle))
    for _ in range(200):
        runner.absorb(COLD)
    tiny = [40.0 - 4e-6, *WARM[1:]]  # each step adds 1e-6 to a command of 53, whose resolution is 4e-6

    def command_after(reading):
        memory = runner.snapshot()
        for _ in range(2000):
            runner.absorb(reading)
        command = runner.act(WARM)[0]
        runner.restore(memory)
        return command

    assert command_after(tiny) - command_after(WARM) == pytest.approx(2000 * 4e-6 * PER_STEP, rel=0.3)


@pytest.mark.parametrize("limits", ["min = 0, max = 20", "min = 0, max = 100, slew = 0.001"])
def test_the_integrator_does_not_wind_up_against_a_rigs_limit_or_slew(tmp_path, limits):
    rig = HeaterRig(tmp_path, limits)

    held = rig(COLD, 500)

    assert held <= 20
    assert rig([42.0, *WARM[1:]]) < held  # it leaves the limit as soon as the error reverses


def test_a_controller_that_is_told_what_was_applied_does_not_wind_up_either():
    controller = shred_edge.Controller.load(heater_bundle())

    for _ in range(500):
        command = controller.act(COLD)
        controller.advance(command.clip(0, 20))

    assert command[0] == pytest.approx(20, abs=2 * PER_STEP)
    with pytest.raises(shred_edge.InputError, match="2 finite numbers"):
        controller.advance([1.0])


def test_nothing_is_integrated_while_waiting(tmp_path):
    patient, prompt = HeaterRig(tmp_path), HeaterRig(tmp_path)

    assert patient([20.0, math.nan, 40.0, 40.0], 100) == 0
    assert patient(COLD) == prompt(COLD) == pytest.approx(8, abs=0.05)


def test_the_integrator_is_held_while_safe_and_control_resumes_without_a_jump(tmp_path):
    rig = HeaterRig(tmp_path)
    rig(COLD, 150)
    before = rig(WARM, 10)

    assert rig(LOST, 100) == 0
    assert rig([20.0, math.nan, 40.0, 40.0], 100) == 0  # a large error, while one sensor is still away
    resumed = [rig(WARM) for _ in range(12)]

    assert before == pytest.approx(150 * PER_STEP, abs=0.1)
    assert resumed[-1] == pytest.approx(before, abs=1)
    assert np.diff([0, *resumed]).max() < 0.11 * before


def test_a_late_reading_leaves_the_memory_as_if_it_had_come_on_time(tmp_path):
    prompt, delayed = (HeaterRig(tmp_path, "min = 0, max = 100") for _ in range(2))
    for rig in prompt, delayed:
        rig(COLD, 5)

    prompt([37.0, *WARM[1:]])
    delayed([math.nan, *WARM[1:]])

    assert_array_equal(delayed(COLD, late=[AgedReading(1, 0, 37.0)]), prompt(COLD))

"""A twin as a `Plant`, so that it can be trained on, gated and tested like any simulator."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from shred_common.arrays import Float64
from shred_runtime.controller import Controller
from shred_runtime.inference.engines import open_engine
from shred_runtime.inference.policy_runner import PolicyRunner
from shred_sim.plant import Plant, Vector
from shred_twin.dynamics import MAX_OUTPUT, Past
from shred_twin.twin import Twin

Policy = Callable[[Vector], Vector]  # from a reading to a command, for one episode

OUTSIDE, MOVES = "outside the logs", "moves"  # the names of two measures


class Scenario(NamedTuple):
    """One episode on a twin."""

    load: Float64  # (controls,)
    load_step: int = 0  # at which the load begins
    member: int = 0
    stretch: int = 0
    gain: float = 1.0  # on each command's distance from its logged mean
    delay: int = 0
    hold: bool = False  # hold the set points at the middle of the logs, and replay nothing
    seed: int = 0  # for the sensors' noise

    @classmethod
    def draw(cls, twin: Twin, rng: np.random.Generator) -> "Scenario":
        load, gain_error, delay = twin.stress
        return cls(
            load=load * rng.uniform(-1, 1, len(load)),
            load_step=int(rng.integers(twin.steps)),
            member=int(rng.integers(len(twin.members))),
            stretch=int(rng.integers(len(twin.stretches))),
            gain=1 + gain_error * rng.uniform(-1, 1),
            delay=int(rng.integers(delay + 1)),
            seed=int(rng.integers(2**31)),
        )

    @classmethod
    def from_vector(cls, vector: Vector) -> "Scenario":
        step, member, stretch, gain, delay, hold, seed = vector[:7].tolist()
        load = np.array(vector[7:], float)
        return cls(load, int(step), int(member), int(stretch), gain, int(delay), bool(hold), int(seed))

    def vector(self) -> Float64:
        return np.array([*self[1:], *self.load], float)

    def inputs(self, twin: Twin) -> "ScenarioInputs":
        """All that the episode feeds into the loop."""
        signals, log = twin.signals, twin.stretches[self.stretch].log
        rows = np.arange(twin.steps).clip(max=log.rows - 1)
        readings, excitation = log.readings[rows], (log.applied - signals.limited(log.commands))[rows]
        if self.hold:
            readings[:], excitation[:] = signals.reading.offset, 0
            readings[:, signals.setpoints] = signals.reading.offset[signals.tracked]
        noise = np.random.default_rng(self.seed).normal(size=(twin.steps, len(signals.outputs)))
        loads = np.outer(np.arange(twin.steps) >= self.load_step, self.load)
        return ScenarioInputs(readings, excitation, loads, noise * twin.noise.deviation)

    def first(self, twin: Twin) -> Past:
        log, before = twin.stretches[self.stretch]
        return twin.members[self.member].at_rest(twin.signals.model_outputs(log.readings[0]), before)


class ScenarioInputs(NamedTuple):
    """A row for each step. An episode that runs longer keeps the last readings and load."""

    readings: Float64  # of which only the external ones count
    excitation: Float64  # added to the commands, as in the log
    loads: Float64
    noise: Float64


class TwinState(NamedTuple):
    """The twin at one step."""

    scenario: Scenario
    inputs: ScenarioInputs
    step: int
    past: Past
    values: Float64  # (sensors,): the readings, without noise
    commands: tuple[Float64, ...]  # the last few, newest last


class TwinPlant(Plant[TwinState]):
    """Its expert is the clone of the logged controller, or for an open loop the logged commands.

    Its cost is the absolute tracking error, as a multiple of the logs' own and averaged over the readings.
    """

    episodes = (10, 20)

    def __init__(self, twin: Twin) -> None:
        signals = twin.signals
        self.twin, self._signals = twin, signals
        self.period_s, self.steps = twin.period_s, twin.steps
        self.sensors, self.control_size = signals.sensors, len(signals.controls)
        self.training = {"setpoints": signals.setpoint_names}
        self._outputs = signals.reading.pick(signals.outputs)
        self._error_names = [f"{name} error" for name in signals.names(signals.regulated)]
        self._error_sizes = error_sizes(twin)

    def scenario(self, rng: np.random.Generator) -> Vector:
        return Scenario.draw(self.twin, rng).vector()

    def start(self, scenario: Vector) -> TwinState:
        parsed = Scenario.from_vector(scenario)
        return self._state(parsed, parsed.inputs(self.twin), 0, parsed.first(self.twin), ())

    def sense(self, state: TwinState) -> Vector:
        reading, outputs = state.values.copy(), self._signals.outputs
        reading[outputs] = rounded(self.twin, reading[outputs] + state.inputs.noise[state.step % self.steps])
        return reading

    def expert(self, state: TwinState) -> Vector:
        if self.twin.controller:
            return self._logged_controller(self.sense(state))
        commands = self.twin.stretches[state.scenario.stretch].log.commands
        return np.asarray(commands[min(state.step, len(commands) - 1)])

    def step(self, state: TwinState, control: Vector) -> TwinState:
        scenario, inputs, signals = state.scenario, state.inputs, self._signals
        commands = (*state.commands[-scenario.delay - 1 :], signals.limited(np.asarray(control, float)))
        applied = commands[-min(scenario.delay + 1, len(commands))]
        if state.step < self.steps:
            applied = signals.limited(applied + inputs.excitation[state.step])
        applied = with_errors(
            self.twin, applied, scenario.gain, inputs.loads[min(state.step, self.steps - 1)]
        )
        past = self.twin.members[scenario.member].step(
            state.past, signals.model_inputs(applied, state.values)
        )
        return self._state(scenario, inputs, state.step + 1, past, commands)

    def cost(self, state: TwinState) -> float:
        if not abs(state.past.outputs).max() < MAX_OUTPUT:
            return math.inf
        return float((abs(self._signals.errors(state.values)) / self._error_sizes).mean())

    def measures(self, state: TwinState) -> dict[str, float]:
        (lowest, highest), (least, most) = self.twin.coverage
        last, command = state.commands[-2:][0], state.commands[-1]
        outside = ((state.values < lowest) | (state.values > highest)).any()
        return {
            **dict(zip(self._error_names, abs(self._signals.errors(state.values)).tolist(), strict=True)),
            MOVES: float(abs(command - last).mean()),
            OUTSIDE: float(outside or ((command < least) | (command > most)).any()),
        }

    def _state(
        self, scenario: Scenario, inputs: ScenarioInputs, step: int, past: Past, commands: tuple[Float64, ...]
    ) -> TwinState:
        values = inputs.readings[min(step, self.steps - 1)].copy()
        values[self._signals.outputs] = self._outputs.unscaled(past.outputs)
        return TwinState(scenario, inputs, step, past, values, commands)

    @cached_property
    def _logged_controller(self) -> Policy:
        return logged_controller(self.twin)


def logged_controller(twin: Twin) -> Policy:
    """The clone of the logged controller, from its start."""
    assert twin.controller
    return Controller(PolicyRunner(twin.controller, open_engine(twin.controller, "numpy", "float32"))).step


def error_sizes(twin: Twin) -> Float64:
    """The mean absolute error of each regulated reading in the logs, which is the unit of its cost."""
    errors = np.concatenate([twin.signals.errors(stretch.log.readings) for stretch in twin.stretches])
    least = 1e-3 * twin.signals.reading.scale[twin.signals.regulated]
    return np.asarray(np.maximum(abs(errors).mean(axis=0), least))


def with_errors(twin: Twin, applied: Float64, gain: float | Float64, load: Float64) -> Float64:
    """What acts on the plant, if its gain is wrong and it bears a load."""
    mean = twin.signals.command.offset
    return mean + gain * (applied - mean) + load


def rounded(twin: Twin, outputs: Float64) -> Float64:
    """Round the outputs as their sensors do."""
    resolution = twin.noise.resolution
    return np.where(
        resolution > 0, np.rint(outputs / np.where(resolution > 0, resolution, 1)) * resolution, outputs
    )

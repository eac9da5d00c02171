"""One control step of a stateful policy, whose memory is carried from step to step.

The command is that of a linear law, which may integrate, plus the correction of a small LSTM, if there is
one. The LSTM can scale what an integrator sums, but cannot add to it or read it. So the loop can rest only
where the integrated error is zero, however imperfect the LSTM is. `shred_train.stateful.linear_law` gives
the law in full.

A row is the scaled reading, then a 1 for each value that is a forecast, then the *shortfall*: what each
control's actuator was really given, less the command. `act` ignores the shortfall, which is not yet known.

    Memory.policy       the law's state, what rounding has lost of it, and a 1 for each state yet to start
    Memory.forecaster   the last row, its two changes before, 1s once there is a last row, and the LSTM's h, c
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Generic

import numpy as np

from shred_common.arrays import Float32
from shred_runtime.bundle.manifest import Manifest
from shred_runtime.inference.equations import Equations, Memory, Operators, T

SIGN_SHARPNESS = 1e9  # clip(this × x, -1, 1) stands for the sign of x
MIN_GAIN, MAX_GAIN = 0.1, 4.0  # by which the LSTM may scale an integrator's input
MIN_TRACKING, MAX_TRACKING = 0.01, 0.2  # the share of a gap that a tracking integrator closes in a step


@dataclass(frozen=True)
class _Step(Generic[T]):
    """What one step computes on the way to its command."""

    state: T
    change: T  # of the row, since the one before
    lstm: list[T]  # the next h and c, or nothing
    decoded: list[T]  # the decoder's last hidden layer, or nothing
    wanted: T
    command: T


class StatefulEquations(Equations[T]):
    """The linear law, the LSTM and the forecast, computed with any set of `Operators`."""

    def __init__(self, weights: Mapping[str, Float32], manifest: Manifest, operators: Operators[T]) -> None:
        super().__init__(weights, operators)
        self._sensors, self._states = len(manifest.sensors), len(weights["law.start.bias"])
        self._units = self.hidden("policy") if "policy.0.hidden.weight" in weights else 0

    def act(self, row: T, primed: T) -> T:
        return self._step(row, primed[:, : 3 * self._states], primed[:, 3 * self._states :]).command

    def advance(self, row: T, policy: T, forecaster: T) -> tuple[T, T, T, T, T]:
        op, sensors = self.op, self._sensors
        step, reading = self._step(row, policy, forecaster), row[:, :sensors]
        policy = self._next_law_state(step, reading, row[:, 2 * sensors :], policy)
        recent = [reading, step.change, forecaster[:, sensors : 3 * sensors]]
        forecast = reading + op.linear(op.concat([*recent, *step.lstm[:1]], axis=1), "projection")
        low, high = (
            op.minimum(reading, self._weight("forecast.low")),
            op.maximum(reading, self._weight("forecast.high")),
        )
        forecast = self._clip(forecast, low, high)  # so that it cannot diverge when it feeds on itself
        recent[-1] = forecaster[:, sensors : 2 * sensors]
        forecaster = op.concat([*recent, self._full(1, sensors), *step.lstm], axis=1)
        latent = step.lstm[0] if step.lstm else row[:, :1]
        return policy, forecaster, op.concat([policy, forecaster], axis=1), forecast, latent

    def first_memory(self, forecast: Float32) -> Memory:
        """The memory before the first reading."""
        policy = np.repeat(np.array([[0, 0, 1]], np.float32), self._states, axis=1)
        forecaster = np.zeros((1, 4 * self._sensors + 2 * self._units), np.float32)
        latent = np.zeros((1, self._units or 1), np.float32)
        return Memory(policy, forecaster, np.hstack([policy, forecaster]), forecast, latent)

    def with_integrators_of(self, first: Memory, later: Memory) -> Memory:
        """The first memory, but for the integrators, which are as they were later, if they are finite."""
        kept = np.tile(self.weights["law.integrates"], 3) * np.isfinite(later.policy).all() > 0
        policy = np.where(kept, later.policy, first.policy)
        return first._replace(policy=policy, primed=np.hstack([policy, first.forecaster]))

    def clipped(self, row: T, policy: T, forecaster: T) -> T:
        """How far beyond its own limits the law wanted each command."""
        step = self._step(row, policy, forecaster)
        return step.wanted - step.command

    def with_integrators_tracking(self, memory: Memory, gap: Float32, least_share: float) -> Memory:
        """The memory, with the integrators moved so that the commands change by a share of `gap`."""
        to_states, rates = self._tracking
        policy = memory.policy.copy()
        policy[0, : self._states] += to_states @ (np.maximum(rates, least_share) * gap)
        return memory._replace(policy=policy, primed=np.hstack([policy, memory.forecaster]))

    @cached_property
    def _tracking(self) -> tuple[Float32, Float32]:
        """The change of state for a change of each command, and its period over its integral time."""
        states, output = self._states, self.weights["law.output.weight"]
        from_integrators = output[:, :states] * self.weights["law.integrates"]
        integrated = self.weights["law.change.weight"][:, states : states + self._sensors]
        integral = np.linalg.norm(from_integrators @ integrated, axis=1)
        proportional = np.linalg.norm(output[:, states:], axis=1)
        rates = np.clip(integral / np.maximum(proportional, 1e-20), MIN_TRACKING, MAX_TRACKING)
        return np.linalg.pinv(from_integrators), rates

    def _step(self, row: T, policy: T, forecaster: T) -> _Step[T]:
        """All that both halves of a step need. `advance` repeats it in float32, so int8 reaches no state."""
        op, sensors, states = self.op, self._sensors, self._states
        reading = row[:, :sensors]
        state = policy[:, :states] + policy[:, 2 * states :] * op.linear(reading, "law.start")
        change = (reading - forecaster[:, :sensors]) * forecaster[:, 3 * sensors : 4 * sensors]
        wanted = op.linear(op.concat([state, reading], axis=1), "law.output")
        lstm, decoded = [], []
        if self._units:
            inputs = self.weights["policy.0.input.weight"].shape[1]
            from_input = op.linear(op.concat([change, row[:, : inputs - sensors]], axis=1), "policy.0.input")
            h, c = op.split(forecaster[:, 4 * sensors :], 2, axis=1)
            lstm = list(self.cell("policy", from_input, op.linear(h, "policy.0.hidden"), c))
            decoded = [self.decoder_layers(lstm[0])]
            wanted = wanted + op.linear(decoded[0], "control")
        command = self._clip(wanted, self._weight("law.low"), self._weight("law.high"))
        return _Step(state, change, lstm, decoded, wanted, command)

    def _next_law_state(self, step: _Step[T], reading: T, shortfall: T, policy: T) -> T:
        op, weight, states = self.op, self._weight, self._states
        one, controls = self._full(1, states), len(self.weights["law.output.bias"])
        change = op.linear(op.concat([step.state, reading, shortfall], axis=1), "law.change")
        direction = self._within_one(change * self._full(SIGN_SHARPNESS, states), states)
        saturation = self._within_one((step.wanted - step.command) * weight("law.sharpness"), controls)
        restriction = self._within_one(shortfall * self._full(-SIGN_SHARPNESS, controls), controls)
        pushing = direction * op.linear(saturation, "law.owner")
        opposed = direction * op.linear(restriction, "law.owner")
        keep = one - weight("law.hold_outward") * op.relu(pushing)
        keep = keep - weight("law.hold_inward") * (op.relu(pushing) - pushing)
        keep = keep * (one - weight("law.hold_shortfall") * op.relu(opposed))
        if "gain.weight" in self.weights:
            share = op.sigmoid(op.linear(step.decoded[0], "gain"))
            keep = keep * (share * self._full(MAX_GAIN - MIN_GAIN, states) + self._full(MIN_GAIN, states))
        # Kahan summation. At a high rate, a small error would otherwise be too little to move an integrator.
        increment = keep * change + op.linear(step.command - step.wanted, "law.windup")
        increment = increment + policy[:, states : 2 * states]
        total = step.state + increment
        lost = increment - (total - step.state)
        total = self._clip(total, weight("law.floor"), weight("law.ceiling"))
        return op.concat([total, lost, self._full(0, states)], axis=1)

    def _weight(self, name: str) -> T:
        return self.op.constant(self.weights[name])

    def _full(self, value: float, size: int) -> T:
        return self.op.constant(np.full((1, size), value, np.float32))

    def _clip(self, x: T, low: T, high: T) -> T:
        return self.op.minimum(self.op.maximum(x, low), high)

    def _within_one(self, x: T, size: int) -> T:
        return self._clip(x, self._full(-1, size), self._full(1, size))

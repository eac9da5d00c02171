"""What `improve` minimises, as residuals whose squares add up to it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from shred_common.arrays import Float64
from shred_common.errors import InputError
from shred_twin.improve.batch import Runs
from shred_twin.plant import error_sizes
from shred_twin.twin import Twin

# (readings by name, commands by name) -> the cost of each step. Every array has time as its first dimension.
Cost = Callable[[Mapping[str, Float64], Mapping[str, Float64]], ArrayLike]

ROUNDED_WITHIN = 0.1  # an absolute value is smoothed within this share of its usual size
OUTSIDE_PRICE = 30.0  # on the square of a signal's distance from what the logs cover, in standard deviations
KEPT_CLEAR = 0.05  # of the covered range, at each end


@dataclass(frozen=True)
class Objective:
    """The cost, plus a price on the commands' moves and on leaving the logs. `cost` replaces the default."""

    twin: Twin
    cost: Cost | None = None

    def step_costs(self, runs: Runs) -> Float64:
        """The cost alone, (steps, variants, scenarios). By default that of a `TwinPlant`."""
        signals = self.twin.signals
        if self.cost is None:
            return np.asarray(np.mean(abs(signals.errors(runs.values)) / self._error_sizes, axis=-1))
        readings = dict(zip(signals.sensors, np.moveaxis(runs.values, -1, 0).copy(), strict=True))
        commands = dict(zip(signals.controls, np.moveaxis(runs.commands, -1, 0).copy(), strict=True))
        costs = np.asarray(self.cost(readings, commands), float)
        if costs.shape != runs.values.shape[:-1] or not (np.isfinite(costs) & (costs >= 0)).all():
            raise InputError(
                "--cost: must return an array shaped like each reading, of finite values that are not "
                "negative. Write it with NumPy's elementwise functions."
            )
        return costs

    def roughness(self, runs: Runs) -> Float64:
        """The mean absolute change of each command from one step to the next."""
        return np.asarray(abs(np.diff(runs.commands, axis=0)).mean(axis=(0, 1, 2)) + 1e-12)

    def residuals(self, runs: Runs, usual_cost: float, usual_moves: Float64, prices: Float64) -> Float64:
        """(variants, residuals). The last two arguments have a value for each command."""
        signals, moves = self.twin.signals, np.diff(runs.commands, axis=0, prepend=runs.commands[:1])
        if self.cost is None:
            errors = signals.errors(runs.values) / self._error_sizes
            cost = _root_of_absolute(errors) / np.sqrt(usual_cost * errors.shape[-1])
        else:
            cost = np.sqrt(self.step_costs(runs)[..., None] / usual_cost + ROUNDED_WITHIN**2)
        outside = [
            _beyond(runs.values[..., signals.outputs], self.twin.coverage.readings[:, signals.outputs])
            / signals.reading.scale[signals.outputs],
            _beyond(runs.commands, self.twin.coverage.commands) / signals.command.scale,
        ]
        parts = [
            cost,
            np.sqrt(prices) * _root_of_absolute(moves / usual_moves),
            np.sqrt(OUTSIDE_PRICE) * np.linalg.norm(np.concatenate(outside, axis=-1), axis=-1, keepdims=True),
        ]
        steps, variants, scenarios = cost.shape[:3]
        by_variant = np.concatenate(parts, axis=-1).swapaxes(0, 1).reshape(variants, -1)
        return np.asarray(by_variant / np.sqrt(steps * scenarios))

    @cached_property
    def _error_sizes(self) -> Float64:
        return error_sizes(self.twin)


def _root_of_absolute(values: Float64) -> Float64:
    """A smooth function whose square is close to the absolute value."""
    return np.asarray(values / np.sqrt(np.hypot(values, ROUNDED_WITHIN)))


def _beyond(values: Float64, covered: Float64) -> Float64:
    low, high = covered + KEPT_CLEAR * (covered[::-1] - covered)
    return np.asarray(values - values.clip(low, high))

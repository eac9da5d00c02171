"""The error that a twin is fitted by: that of simulating whole stretches of the logs, and not one step."""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from shred_common.arrays import Float64
from shred_twin.dynamics import Dynamics, Past, at_rows
from shred_twin.identify.feedback import Feedback, off_limits
from shred_twin.least_squares import minimise
from shred_twin.signals import Log, Signals

MAX_ROWS = 16_000  # that one fit simulates
MAX_LOG_STARTS = 8  # stretches that begin where a log does. Each adds unknowns to the fit
FOLDS, BLOCKS_PER_FOLD = 5, 3
MAX_CORRELATION = 0.9
SCORED_PER_STRETCH = 150  # rows, or a few more. Their neighbours would add time, and little else


class Fit(NamedTuple):
    """A model, and what had to be fitted with it."""

    dynamics: Dynamics
    before: Float64  # (log starts, inputs): the inputs before each log began, which nothing recorded
    error: float = np.inf  # the mean square


class SimulationError:
    """Stretches of `horizon` steps, side by side. With `feedback` the loop is closed.

    The rows are dealt into `FOLDS` folds, in long blocks. A fit may leave one out, and then be scored on it.
    """

    def __init__(
        self, logs: Sequence[Log], signals: Signals, feedback: Feedback | None, horizon: int
    ) -> None:
        self._feedback, self._controls = feedback, len(signals.controls)
        self.outputs = [signals.model_outputs(log.readings) for log in logs]
        self.inputs = [signals.model_inputs(log.applied, log.readings) for log in logs]
        self._low, self._high = signals.command.scaled(signals.low), signals.command.scaled(signals.high)
        horizon = min(horizon, max(log.rows for log in logs) - 1)
        self._stretches = _stretches(self.inputs, horizon, max(MAX_ROWS // horizon, 1))
        self._log_starts = sum(not first for _, first in self._stretches)
        self._scored_rows = slice(None, None, max(horizon // SCORED_PER_STRETCH, 1))

        def stacked(series: Sequence[Float64]) -> Float64:
            parts = [series[log][first : first + horizon + 1] for log, first in self._stretches]
            return np.stack([np.pad(part, ((0, horizon + 1 - len(part)), (0, 0))) for part in parts], axis=1)

        self._logged_outputs, self._logged_inputs = stacked(self.outputs), stacked(self.inputs)
        self._free = stacked([off_limits(log, signals) for log in logs])
        total = sum(log.rows for log in logs)
        blocks = 1.0 + np.arange(total)[:, None] * FOLDS * BLOCKS_PER_FOLD // total
        by_log = np.split(blocks, np.cumsum([log.rows for log in logs[:-1]], dtype=int))
        self._blocks = stacked(by_log)[1:][self._scored_rows] - 1  # so that padding is -1
        self._weights = np.ones(len(signals.outputs) + (self._controls if feedback else 0))
        self._lag, self._correlation = 1, 0 * self._weights  # see `whitened`

    def whitened(self, fit: Fit, steps: int) -> "SimulationError":
        """The same error, less what its value `steps` earlier predicts of it, as measured on this fit.

        An unmeasured load makes errors that last. Counted in full, they would have the model explain it.
        What is left is divided by its size in each signal, since a tight loop keeps a reading's small.
        """
        whitened, errors = copy(self), self._errors(fit) * (self._blocks >= 0)
        whitened._lag = lag = max(steps // self._scored_rows.step, 1)
        correlation = (errors[lag:] * errors[:-lag]).sum((0, 1)) / (np.square(errors).sum((0, 1)) + 1e-30)
        whitened._correlation = correlation.clip(0, MAX_CORRELATION)
        sizes = (
            np.sqrt(np.mean((errors[lag:] - whitened._correlation * errors[:-lag]) ** 2, axis=(0, 1))) + 1e-9
        )
        whitened._weights = self._weights * sizes.mean() / sizes.clip(min=sizes.mean() / 10)
        return whitened

    def start(self, dynamics: Dynamics) -> Fit:
        """Take a model as it is, as if each log had begun at rest."""
        fit = Fit(dynamics, self._logged_inputs[0, : self._log_starts])
        return fit._replace(error=self.error(fit))

    def error(self, fit: Fit) -> float:
        return float(self._squares(fit)[self._blocks >= 0].mean())

    def by_block(self, fit: Fit, fold: int) -> Float64:
        """The mean squared error in each block of a fold."""
        squares, blocks = self._squares(fit), np.unique(self._blocks[self._blocks >= 0])
        errors = [squares[self._blocks == each].mean() for each in blocks[blocks % FOLDS == fold]]
        return np.array(errors or [squares.mean()], np.float64) + 1e-12

    def refine(self, fit: Fit, evaluations: int, without: int | None = None, decay: float = 0.0) -> Fit:
        """Lower the error, on all but the fold `without`. `decay` is the price of the network's weights."""
        dynamics, count = fit.dynamics, len(fit.dynamics.weights)
        scored = (self._blocks >= 0) & (self._blocks % FOLDS != without)
        weight = (scored / np.sqrt(scored.sum() or 1))[:, None]

        def residuals(sets: Float64) -> Float64:
            weights, before = sets[:, :count], sets[:, count:].reshape(len(sets), *fit.before.shape)
            errors = (self._simulate(dynamics, weights, before) * weight).swapaxes(0, 1)
            prices = [np.sqrt(decay) * weights[:, dynamics.linear.size :], 1e-3 * sets[:, count:]]
            return np.hstack([errors.reshape(len(sets), -1), *prices])

        found, error = minimise(residuals, np.append(dynamics.weights, fit.before), evaluations)
        return Fit(dynamics.with_weights(found[:count]), found[count:].reshape(fit.before.shape), error)

    def _errors(self, fit: Fit) -> Float64:
        return self._simulate(fit.dynamics, fit.dynamics.weights[None], fit.before[None])[:, 0]

    def _squares(self, fit: Fit) -> Float64:
        errors = self._errors(fit)
        return np.asarray((errors**2).sum(axis=-1, keepdims=True))

    def _simulate(self, model: Dynamics, weights: Float64, before: Float64) -> Float64:
        """The errors in the outputs and the commands, (rows, sets, stretches, values)."""
        dynamics, past, controls = model.with_weights(weights), self._first(model, before), self._controls
        batch, errors = past.outputs.shape[:2], []
        memory = np.zeros((*batch, len(self._feedback.gains) if self._feedback else 0))
        missed, change = np.zeros_like(past.outputs), np.zeros((*batch, controls if self._feedback else 0))
        for step, logged in enumerate(self._logged_inputs[:-1]):
            inputs = logged + np.zeros((*batch, 1))
            if self._feedback:
                memory, change = self._feedback.step(memory, missed, change)
                wanted = logged[:, :controls] + change.clip(-1e3, 1e3) * self._free[step]
                inputs[..., :controls] = np.minimum(np.maximum(wanted, self._low), self._high)
                change = inputs[..., :controls] - logged[:, :controls]
            past = dynamics.step(past, inputs)
            missed = past.outputs - self._logged_outputs[step + 1]
            errors.append((missed, change))
        outputs, commands = (np.array(each) for each in zip(*errors[self._scored_rows], strict=True))
        scored: Float64 = np.concatenate([outputs, commands], axis=-1) * self._weights
        scored[self._lag :] -= self._correlation * scored[: -self._lag]
        return scored

    def _first(self, model: Dynamics, before: Float64) -> Past:
        """The state at the start of each stretch, for each set of `before`."""
        whole = {
            log: model.along(self.outputs[log], self.inputs[log], self.inputs[log][0])
            for log in {log for log, _ in self._stretches}
        }
        pasts = [at_rows(whole[log], first) for log, first in self._stretches]

        def for_each_set(arrays: Sequence[Float64]) -> Float64:
            return np.repeat(np.array(arrays)[None], len(before), axis=0)

        outputs = for_each_set([past.outputs for past in pasts])
        filters = for_each_set([past.filters for past in pasts])
        queue = tuple(for_each_set([past.queue[age] for past in pasts]) for age in range(model.delay))
        starts = np.s_[:, : self._log_starts]
        filters[starts] = model.at_rest(outputs[starts], before).filters
        for delayed in queue:
            delayed[starts] = before
        return Past(outputs, filters, queue)


def _stretches(inputs: Sequence[Float64], horizon: int, count: int) -> list[tuple[int, int]]:
    """At most `count` stretches, as a log and a first row. Those that begin a log come first.

    A short log is simulated from its start, which may be its only large step. A long one is entered a little
    way in, by when the filters have forgotten the start. Where the inputs move most, most stretches are kept.
    """
    every = []
    for log, each in enumerate(inputs):
        skipped = 0 if log < MAX_LOG_STARTS and len(each) < 5 * horizon else min(horizon, len(each) // 4)
        every += [(log, first) for first in range(skipped, len(each) - 10, horizon)]
    if len(every) > count:
        activity = np.array([inputs[log][first:][:horizon].std(axis=0).mean() for log, first in every])
        ranked = np.argsort(-activity)
        rest = np.sort(ranked[count // 2 :])
        spread = rest[np.linspace(0, len(rest) - 1, count - count // 2).round().astype(int)]
        every = [every[index] for index in (*ranked[: count // 2], *spread)]
    return sorted(every, key=lambda stretch: stretch[1] > 0)

"""One member of a twin's ensemble: a model that gives a plant's next outputs from its past."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from shred_common.arrays import Float64

MAX_OUTPUT = 30.0  # in standard deviations. It keeps a simulation that diverges finite


class Past(NamedTuple):
    """The state of a `Dynamics`. Each array may have leading dimensions, for many runs at once."""

    outputs: Float64
    filters: Float64  # (order × (outputs + inputs),): each signal after one stage, then after two, and so on
    queue: tuple[Float64, ...]  # the inputs that are still delayed, oldest first


@dataclass(frozen=True)
class Dynamics:
    """An autoregressive model on filtered signals, in scaled units. With outputs y and inputs u:

        f₀ = (y, u delayed)
        fₖ′ = fₖ + rate · (fₖ₋₁ − fₖ)                  k = 1 … order
        y′ = clip((f′, 1) linear + tanh((f′, 1) hidden) readout, low, high)

    At a rate of 1 the filters are plain lags, as in ARX. A lower rate spans the same linear systems, but
    averages noise away, so that a slow plant needs few terms however fast it was logged. The state is a
    function of the past signals alone, so a simulation can begin at any row of a log.

    The three weight arrays may have a leading dimension, which simulates many models at once.
    """

    order: int
    rate: float
    delay: int  # steps, beyond the one that every sampled plant has
    linear: Float64  # (features + 1, outputs)
    hidden: Float64  # (features + 1, units). A linear model has no units
    readout: Float64  # (units, outputs)
    low: Float64  # (outputs,): where each output saturates, or -MAX_OUTPUT
    high: Float64

    @property
    def is_linear(self) -> bool:
        return not self.hidden.shape[-1]

    @property
    def weights(self) -> Float64:
        """All the weights in one vector."""
        return np.concatenate([self.linear.ravel(), self.hidden.ravel(), self.readout.ravel()])

    def with_weights(self, weights: Float64) -> "Dynamics":
        """Undo `weights`, for one vector or for a stack of them."""
        parts = np.split(weights, np.cumsum([self.linear.size, self.hidden.size]), axis=-1)
        linear, hidden, readout = (
            part.reshape(*weights.shape[:-1], *old.shape)
            for part, old in zip(parts, (self.linear, self.hidden, self.readout), strict=True)
        )
        return replace(self, linear=linear, hidden=hidden, readout=readout)

    def step(self, past: Past, inputs: Float64) -> Past:
        """Hold these inputs for one period."""
        delayed, *queue = *past.queue, inputs
        signals = past.filters.shape[-1] // self.order
        sources = np.concatenate([past.outputs, delayed, past.filters[..., :-signals]], axis=-1)
        filters = past.filters + self.rate * (sources - past.filters)
        outputs = filters @ self.linear[..., :-1, :] + self._bias(self.linear)
        if not self.is_linear:
            outputs += np.tanh(filters @ self.hidden[..., :-1, :] + self._bias(self.hidden)) @ self.readout
        return Past(np.minimum(np.maximum(outputs, self.low), self.high), filters, tuple(queue))

    def at_rest(self, outputs: Float64, inputs: Float64) -> Past:
        """The state after the signals have stood at these values for ever."""
        filters = np.concatenate([outputs, inputs] * self.order, axis=-1)
        return Past(outputs, filters, (inputs,) * self.delay)

    def along(self, outputs: Float64, inputs: Float64, before: Float64) -> Past:
        """The state at every row of a log, (rows, ...), before which the inputs stood at `before`."""
        rows = len(outputs)
        padded = np.vstack([np.tile(before, (self.delay, 1)), inputs])
        first = np.concatenate([outputs[0], before])
        stage, stages = np.hstack([outputs, padded[:rows]]) - first, []
        for _ in range(self.order):
            stage = lfilter([0, self.rate], [1, self.rate - 1], stage, axis=0)
            stages.append(stage + first)
        return Past(outputs, np.hstack(stages), tuple(padded[age:][:rows] for age in range(self.delay)))

    @staticmethod
    def _bias(weights: Float64) -> Float64:
        return weights[-1] if weights.ndim == 2 else weights[..., -1:, :]


def at_rows(past: Past, rows: int | np.typing.NDArray[np.intp]) -> Past:
    """Pick some rows from the result of `Dynamics.along`."""
    return Past(past.outputs[rows], past.filters[rows], tuple(each[rows] for each in past.queue))

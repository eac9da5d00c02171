"""Runs the policy step by step: readings in, POD coefficients out."""

import math
import struct
from collections.abc import Sequence
from functools import partial
from operator import sub, truediv
from typing import NamedTuple

import numpy as np

from shred_common.arrays import Float32, Float64
from shred_runtime.bundle.archive import Bundle
from shred_runtime.inference.engines.base import Engine
from shred_runtime.inference.engines.numpy import numpy_equations
from shred_runtime.inference.equations import MAX_SCALED_READING, Memory
from shred_runtime.inference.stateful_equations import StatefulEquations


class Trace(NamedTuple):
    """A runner's outputs over an episode, one row a step."""

    coefficients: Float32  # of the controls
    forecasts: Float64  # of each step's reading, made the step before
    latents: Float32


class PolicyRunner:
    """An engine together with the recurrent state of one episode.

    A step has two halves, so that the command can leave before most of the work is done: `act` computes
    it, and `advance` updates the state. There is no clock and no I/O, so live runs, replays and scores
    all use this class.

    A missing reading is replaced by the plain forecast, as in the paper, which is all that `Controller`
    needs. Under a `Supervisor` none arrives here: `Imputer` has already substituted a corrected forecast.

    A stateful policy is also told which values are such substitutes (`imputed`), and by how much what was
    applied differed from each coefficient (`shortfall`). A windowed policy ignores both.
    """

    def __init__(self, bundle: Bundle, engine: Engine) -> None:
        self.bundle, self.engine = bundle, engine
        self._offset, self._scale = (bundle.manifest.scaling[key] for key in ("offset", "scale"))
        self._row = np.zeros((1, bundle.manifest.row_size), np.float32)
        self.is_stateful = bundle.manifest.encoder == "stateful"
        self._write_row = partial(struct.Struct(f"{len(self._scale)}f").pack_into, self._row.data, 0)
        self._start = Memory(**bundle.arrays("start"))
        self._equations = numpy_equations(bundle.arrays("weights"), bundle.manifest)
        self.reset()

    def reset(self) -> None:
        """Start a new episode, from a window of padding."""
        self._row[:] = 0  # which holds the last shortfall
        self.restore(self._start)

    @property
    def integrates(self) -> bool:
        """Whether the policy has an integrator."""
        return self.is_stateful and bool(self._equations.weights["law.integrates"].any())

    def restart(self) -> None:
        """As `reset`, but an integrator keeps its value, which is what it has learnt of the plant's load."""
        later = self._memory
        self.reset()
        if isinstance(self._equations, StatefulEquations):
            self.restore(self._equations.with_integrators_of(self._start, later))

    def snapshot(self) -> Memory:
        """The state after the last `advance`. Later steps never modify it, so it costs no copy."""
        return self._memory

    def restore(self, memory: Memory) -> None:
        """Go back to a state that `snapshot` returned."""
        self._memory, self._acted = memory, False

    def act(self, reading: Sequence[float], imputed: Sequence[bool] = ()) -> Float32:
        """The controls' coefficients, (rank,), for one value from each sensor, NaN where it is missing."""
        self._acted = True
        return self.engine.act(self._scaled_row(reading, imputed), self._memory)

    def advance(self, shortfall: Float32 | None = None) -> Float32:
        """Take the last `act`'s reading into the window. Returns the new latent state, for `estimate`."""
        if not self._acted:
            raise RuntimeError("advance() needs an act() before it. Or call step(), which does both.")
        if self.is_stateful:
            self._row[0, 2 * len(self._scale) :] = 0 if shortfall is None else shortfall
        self._memory, self._acted = self.engine.advance(self._row, self._memory), False
        return self._memory.latent

    def follow(self, shortfall: Float32, least_share: float) -> Float32:
        """As `advance`, for a step at which another controller drove. The integrators track its command.

        They close the gap in about their own integral time, as with external reset, but by `least_share` of
        it in this step. The policy then cannot wind up, and its command still shows where it disagrees.
        """
        before = self._memory
        latent = self.advance(shortfall if self.bundle.manifest.reads_applied else None)
        if isinstance(self._equations, StatefulEquations):
            clipped = self._equations.clipped(self._row, before.policy, before.forecaster)[0]
            gap = shortfall - np.where(shortfall * clipped < 0, clipped, np.float32(0))
            self.restore(self._equations.with_integrators_tracking(self._memory, gap, least_share))
        return latent

    def take(self, reading: Sequence[float], imputed: Sequence[bool] = ()) -> None:
        """As `act`, without computing a command."""
        self._scaled_row(reading, imputed)
        self._acted = True

    def absorb(
        self, reading: Sequence[float], imputed: Sequence[bool] = (), shortfall: Float32 | None = None
    ) -> None:
        """Take a reading into the window without computing a command, as for a step that is already past."""
        self.take(reading, imputed)
        self.advance(shortfall)

    def warm_cache(self, reading: Sequence[float]) -> Float32:
        """Do the work of `act` to bring its weights into the CPU's cache. Call it only between steps."""
        return self.engine.act(self._scaled_row(reading), self._memory)

    @property
    def forecast(self) -> list[float]:
        """The reading expected next, in the sensors' units."""
        rows = zip(self._memory.forecast[0].tolist(), self._scale, self._offset, strict=True)
        return [value * scale + offset for value, scale, offset in rows]

    def estimate(self, latents: Float32) -> Float32:
        """The estimates' coefficients, (steps, rank), from latent states, (steps, hidden).

        This uses neither the engine nor the runner's state, so any thread may call it.
        """
        if "estimate.weight" not in self._equations.weights:  # a linear law alone
            return latents[:, :0]
        return self._equations.decode(latents, "estimate")

    def trace(self, readings: Float64, shortfalls: Float32 | None = None) -> Trace:
        """Run a whole episode of readings, (steps, sensors), from the start. Leaves the runner reset."""
        self.reset()
        coefficients, forecasts, latents = [], [], []
        for step, reading in enumerate(readings.tolist()):
            forecasts.append(self.forecast)
            coefficients.append(self.act(reading))
            latents.append(self.advance(None if shortfalls is None else shortfalls[step])[0])
        self.reset()
        return Trace(np.array(coefficients), np.array(forecasts), np.array(latents))

    def _scaled_row(self, reading: Sequence[float], imputed: Sequence[bool] = ()) -> Float32:
        """The network's input, (1, row size), with the forecast in place of each missing value.

        In plain floats, since for a few sensors each NumPy call would take longer than all of this.
        """
        scaled = [*map(truediv, map(sub, reading, self._offset), self._scale)]
        if self.is_stateful:
            flags = imputed or [not abs(value) < MAX_SCALED_READING for value in scaled]
            self._row[0, len(scaled) : 2 * len(scaled)] = flags
        if not math.hypot(*scaled) < MAX_SCALED_READING:
            pairs = zip(scaled, self._memory.forecast[0].tolist(), strict=True)
            scaled = [value if abs(value) < MAX_SCALED_READING else forecast for value, forecast in pairs]
        self._write_row(*scaled)
        return self._row

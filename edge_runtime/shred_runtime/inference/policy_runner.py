"""Readings in, POD coefficients out, with the forecast standing in for what is missing."""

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
from shred_runtime.inference.equations import Memory

# Past this a scaled reading could overflow float32 inside the network, so it counts as missing.
LARGEST = 1e18


class Trace(NamedTuple):
    """What a runner made of an episode, one row a step."""

    coefficients: Float32
    forecasts: Float64  # of each step's reading, made the step before
    latents: Float32


class PolicyRunner:
    """Pure: no clock and no I/O. It serves live runs, replays and scores alike."""

    def __init__(self, bundle: Bundle, engine: Engine) -> None:
        self.bundle, self.engine = bundle, engine
        self._offset, self._scale = (bundle.manifest.scaling[key] for key in ("offset", "scale"))
        self._row = np.zeros((1, len(self._scale)), np.float32)
        self._write_row = partial(struct.Struct(f"{len(self._scale)}f").pack_into, self._row.data, 0)
        self._start = Memory(**bundle.arrays("start"))
        self._equations = numpy_equations(bundle.arrays("weights"), bundle.manifest)
        self.reset()

    def reset(self) -> None:
        """Go back to a window of padding."""
        self.memory = self._start
        self._acted = False

    def act(self, reading: Sequence[float]) -> Float32:
        """reading: one for each sensor, NaN where missing. Returns the coefficients of the controls."""
        self._acted = True
        return self.engine.act(self._filled(reading), self.memory)

    def advance(self) -> None:
        if not self._acted:
            raise RuntimeError("advance() needs an act() before it. Or call step(), which does both.")
        self.memory, self._acted = self.engine.advance(self._row, self.memory), False

    def absorb(self, reading: Sequence[float]) -> None:
        """Take in a step whose time for a command has passed."""
        self.memory, self._acted = self.engine.advance(self._filled(reading), self.memory), False

    def warm_cache(self, reading: Sequence[float]) -> Float32:
        """What `act` would give. Between two steps, it changes nothing but what the caches hold."""
        return self.engine.act(self._filled(reading), self.memory)

    @property
    def forecast(self) -> list[float]:
        """The reading expected next, in the sensors' units."""
        rows = zip(self.memory.forecast[0].tolist(), self._scale, self._offset, strict=True)
        return [value * scale + offset for value, scale, offset in rows]

    def estimate(self, latents: Float32) -> Float32:
        """The coefficients of the estimated outputs, kept off the path from reading to command."""
        return self._equations.decode(latents, "estimate")

    def trace(self, readings: Float64) -> Trace:
        """Run a whole episode, (steps, sensors), from the start."""
        self.reset()
        rows = []
        for reading in readings.tolist():
            forecast, coefficients = self.forecast, self.act(reading)
            self.advance()
            rows.append((coefficients, forecast, self.memory.latent[0]))
        self.reset()
        return Trace(*map(np.array, zip(*rows, strict=True)))

    def _filled(self, reading: Sequence[float]) -> Float32:
        """In plain floats, since for a few sensors each NumPy call would take longer than all of this."""
        scaled = [*map(truediv, map(sub, reading, self._offset), self._scale)]
        if not math.hypot(*scaled) < LARGEST:
            pairs = zip(scaled, self.memory.forecast[0].tolist(), strict=True)
            scaled = [value if abs(value) < LARGEST else forecast for value, forecast in pairs]
        self._write_row(*scaled)
        return self._row

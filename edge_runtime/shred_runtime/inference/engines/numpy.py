"""The NumPy engine, for boards with no other. Estimates are always computed this way."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from shred_common.arrays import Float32
from shred_runtime.bundle.archive import Bundle
from shred_runtime.bundle.manifest import Manifest
from shred_runtime.inference.encoders import equations_for
from shred_runtime.inference.engines.base import Decoder
from shred_runtime.inference.equations import Equations, Memory


class NumpyOperators:
    """`Operators` that compute at once, on NumPy arrays."""

    def __init__(self, weights: Mapping[str, Float32]) -> None:
        self._weights = weights

    def constant(self, value: Float32) -> Float32:
        return value

    def linear(self, x: Float32, layer: str) -> Float32:
        return x @ self._weights[f"{layer}.weight"].T + self._weights[f"{layer}.bias"]

    def sigmoid(self, x: Float32) -> Float32:
        return cast(Float32, 0.5 * np.tanh(0.5 * x) + 0.5)  # unlike 1 / (1 + exp(-x)), it cannot overflow

    def tanh(self, x: Float32) -> Float32:
        return np.tanh(x)

    def relu(self, x: Float32) -> Float32:
        return np.maximum(x, np.float32(0))

    def sqrt(self, x: Float32) -> Float32:
        return np.sqrt(x)

    def minimum(self, x: Float32, y: Float32) -> Float32:
        return np.minimum(x, y)

    def maximum(self, x: Float32, y: Float32) -> Float32:
        return np.maximum(x, y)

    def split(self, x: Float32, parts: int, axis: int) -> Sequence[Float32]:
        return np.split(x, parts, axis)

    def concat(self, xs: Sequence[Float32], axis: int) -> Float32:
        return np.concatenate(xs, axis)


def numpy_equations(weights: Mapping[str, Float32], manifest: Manifest) -> Equations[Float32]:
    return equations_for(weights, manifest, NumpyOperators(weights))


class NumpyEngine:
    """An `Engine` that evaluates `Equations` directly on the bundle's weights."""

    name = "numpy"
    precision = "float32"

    def __init__(self, bundle: Bundle) -> None:
        self._equations = numpy_equations(bundle.arrays("weights"), bundle.manifest)
        self.decoders: dict[str, Decoder] = {}

    def act(self, row: Float32, memory: Memory) -> Float32:
        return self._equations.act(row, memory.primed).ravel()

    def advance(self, row: Float32, memory: Memory) -> Memory:
        return Memory(*self._equations.advance(row, memory.policy, memory.forecaster))

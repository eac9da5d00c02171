"""One control step, written once. On NumPy arrays it is an engine; traced, it is the exported graphs.

The paper's LSTM starts from zero on every window. So each network keeps one state for each window in
flight: row k of a state has read k rows. `act` gives the oldest window its last row. `advance` gives the
row to all of them in one batch, retires the oldest and starts a new one.
"""

from collections.abc import Mapping, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from shred_runtime.arrays import Float32


class Arithmetic(Protocol):
    def __add__(self: "T", other: "T", /) -> "T": ...
    def __mul__(self: "T", other: "T", /) -> "T": ...
    def __getitem__(self: "T", index: slice | tuple[slice, slice], /) -> "T": ...


T = TypeVar("T", bound=Arithmetic)


class Operators(Protocol[T]):
    """All that the equations need besides arithmetic. Every tensor is a matrix."""

    def constant(self, value: Float32) -> T: ...
    def linear(self, x: T, layer: str) -> T: ...
    def sigmoid(self, x: T) -> T: ...
    def tanh(self, x: T) -> T: ...
    def relu(self, x: T) -> T: ...
    def split(self, x: T, parts: int, axis: int) -> Sequence[T]: ...
    def concat(self, xs: Sequence[T], axis: int) -> T: ...


class Memory(NamedTuple):
    """All that a controller carries from one step to the next."""

    policy: Float32  # (2 × layers × window, hidden): h then c, layer by layer
    forecaster: Float32  # likewise
    primed: Float32  # (1, 5 × layers × hidden): see `Equations.prime`
    forecast: Float32  # (1, sensors): the next reading, scaled
    latent: Float32  # (1, hidden): the policy's summary of the window just finished


class Equations(Generic[T]):
    def __init__(self, weights: Mapping[str, Float32], window: int, operators: Operators[T]) -> None:
        self.weights, self.window, self.op = weights, window, operators
        self._layers = {net: self._layer_names(net, "input.weight") for net in ("policy", "forecaster")}
        self._decoder = self._layer_names("decoder", "weight")

    def act(self, row: T, primed: T) -> T:
        """The control's coefficients. Only what depends on this row is left to do."""
        x, hidden = row, self.hidden("policy")
        for index, layer in enumerate(self._layers["policy"]):
            start, middle, end = ((5 * index + part) * hidden for part in (0, 4, 5))
            gates = self.op.linear(x, f"{layer}.input") + primed[:, start:middle]
            x, _ = self._cell(gates, primed[:, middle:end])
        return self.decode(x, "control")

    def advance(self, row: T, policy: T, forecaster: T) -> tuple[T, T, T, T, T]:
        """The fields of the next `Memory`."""
        op = self.op
        latent, policy = self.push("policy", row, policy)
        summary, forecaster = self.push("forecaster", op.concat([row, latent], axis=1), forecaster)
        return policy, forecaster, self.prime(policy), self.forecast(summary, row), latent

    def forecast(self, summary: T, row: T) -> T:
        return self.op.linear(summary, "projection") + row * self.op.constant(self.weights["carry"])

    def decode(self, latent: T, head: str) -> T:
        x = latent
        for layer in self._decoder:
            x = self.op.relu(self.op.linear(x, layer))
        return self.op.linear(x, head)

    def push(self, network: str, x: T, state: T) -> tuple[T, T]:
        """Give `x` to every window in flight. Returns the finished window's output, and the next state."""
        op, layers = self.op, self._layers[network]
        parts, stepped = op.split(state, 2 * len(layers), axis=0), []
        for layer, h, c in zip(layers, parts[::2], parts[1::2], strict=True):
            x, c = self._cell(op.linear(h, f"{layer}.hidden") + op.linear(x, f"{layer}.input"), c)
            stepped += [x, c]
        fresh = op.constant(np.zeros((1, self.hidden(network)), np.float32))
        aged = [op.concat([fresh, part], axis=0)[: self.window] for part in stepped]
        return x[self.window - 1 :], op.concat(aged, axis=0)

    def prime(self, policy: T) -> T:
        """What `act` needs of the oldest window: W_hh·h + b and c, for each layer."""
        primed = []
        for index, layer in enumerate(self._layers["policy"]):
            h, c = ((2 * index + part) * self.window for part in (1, 2))
            primed += [self.op.linear(policy[h - 1 : h], f"{layer}.hidden"), policy[c - 1 : c]]
        return self.op.concat(primed, axis=1)

    def hidden(self, network: str) -> int:
        return int(self.weights[f"{network}.0.hidden.weight"].shape[1])

    def state_shape(self, network: str) -> tuple[int, int]:
        return 2 * len(self._layers[network]) * self.window, self.hidden(network)

    def _cell(self, gates: T, c: T) -> tuple[T, T]:
        op = self.op
        i, f, g, o = op.split(gates, 4, axis=1)
        c = op.sigmoid(f) * c + op.sigmoid(i) * op.tanh(g)
        return op.sigmoid(o) * op.tanh(c), c

    def _layer_names(self, network: str, key: str) -> list[str]:
        count = sum(name.startswith(f"{network}.") and name.endswith(key) for name in self.weights)
        return [f"{network}.{index}" for index in range(count)]

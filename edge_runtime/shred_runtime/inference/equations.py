"""What the equations of both encoders share. Each states one control step once, over a few operators.

On NumPy arrays the equations are an engine, and traced they are the exported graphs. A *row* is a scaled
reading, and the *latent* is the LSTM's output, which the shallow decoder turns into coefficients.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

from shred_common.arrays import Float32

# Past this a scaled reading could overflow float32 inside the network, so it counts as missing.
MAX_SCALED_READING = 1e18


class Arithmetic(Protocol):
    """A tensor that can be added, multiplied and sliced: a NumPy array, or a node of a traced graph."""

    def __add__(self: "T", other: "T", /) -> "T": ...
    def __sub__(self: "T", other: "T", /) -> "T": ...
    def __mul__(self: "T", other: "T", /) -> "T": ...
    def __truediv__(self: "T", other: "T", /) -> "T": ...
    def __getitem__(self: "T", index: slice | tuple[slice, slice], /) -> "T": ...


T = TypeVar("T", bound=Arithmetic)


class Operators(Protocol[T]):
    """The operations that the equations need besides arithmetic. Every tensor is a matrix.

    `linear(x, layer)` is x Wᵀ + b, with the weights named `layer.weight` and `layer.bias`.
    """

    def constant(self, value: Float32) -> T: ...
    def linear(self, x: T, layer: str) -> T: ...
    def sigmoid(self, x: T) -> T: ...
    def tanh(self, x: T) -> T: ...
    def relu(self, x: T) -> T: ...
    def sqrt(self, x: T) -> T: ...
    def minimum(self, x: T, y: T) -> T: ...
    def maximum(self, x: T, y: T) -> T: ...
    def split(self, x: T, parts: int, axis: int) -> Sequence[T]: ...
    def concat(self, xs: Sequence[T], axis: int) -> T: ...


class Memory(NamedTuple):
    """The recurrent state: all that a controller carries from one step to the next.

    The shapes are those of a windowed policy. `stateful_equations` gives the others.
    """

    policy: Float32  # (2 × layers × window, hidden): h then c, layer by layer
    forecaster: Float32  # likewise
    primed: Float32  # one row: what `act` needs of those two
    forecast: Float32  # (1, sensors): the next reading, scaled
    latent: Float32  # (1, hidden): the policy's summary of the window just finished


class Equations(ABC, Generic[T]):
    """A policy and its forecaster, computed with any set of `Operators`."""

    def __init__(self, weights: Mapping[str, Float32], operators: Operators[T]) -> None:
        self.weights, self.op = weights, operators
        self._decoder = self._layer_names("decoder", "weight")

    @abstractmethod
    def act(self, row: T, primed: T) -> T:
        """The controls' coefficients, (1, rank), for a row."""

    @abstractmethod
    def advance(self, row: T, policy: T, forecaster: T) -> tuple[T, T, T, T, T]:
        """Take a row into the memory. Returns the fields of the next `Memory`."""

    def decode(self, latent: T, head: str) -> T:
        """The shallow decoder, from latents to the coefficients of one `head`: "control" or "estimate"."""
        return self.op.linear(self.decoder_layers(latent), head)

    def decoder_layers(self, x: T) -> T:
        """The decoder's hidden layers, which its heads share."""
        for layer in self._decoder:
            x = self.op.relu(self.op.linear(x, layer))
        return x

    def hidden(self, network: str) -> int:
        """The size of the hidden state of "policy" or "forecaster"."""
        return int(self.weights[f"{network}.0.hidden.weight"].shape[1])

    def cell(self, network: str, from_input: T, from_hidden: T, c: T) -> tuple[T, T]:
        """The next h and c, from W_ih·x + b and W_hh·h + b."""
        op = self.op
        if self._gates(network) == 4:
            i, f, g, o = op.split(from_input + from_hidden, 4, axis=1)
            c = op.sigmoid(f) * c + op.sigmoid(i) * op.tanh(g)
            return op.sigmoid(o) * op.tanh(c), c
        (r_x, z_x, n_x), (r_h, z_h, n_h) = op.split(from_input, 3, axis=1), op.split(from_hidden, 3, axis=1)
        n = op.tanh(n_x + op.sigmoid(r_x + r_h) * n_h)
        h = n + op.sigmoid(z_x + z_h) * (c - n)
        return h, h

    def _gates(self, network: str) -> int:
        """Four in an LSTM, and three in a GRU."""
        return len(self.weights[f"{network}.0.hidden.weight"]) // self.hidden(network)

    def _layer_names(self, network: str, key: str) -> list[str]:
        count = sum(name.startswith(f"{network}.") and name.endswith(key) for name in self.weights)
        return [f"{network}.{index}" for index in range(count)]

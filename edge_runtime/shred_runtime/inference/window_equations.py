"""One control step of a policy that reads a window of readings, as the paper's does.

SHRED is an LSTM that reads a window of readings, and a shallow decoder that turns its output, the *latent*,
into POD coefficients. A second LSTM, the forecaster, predicts the next reading. A *row* is a scaled reading.

The LSTMs start from zero on every window. To avoid rereading the window at each step, each network keeps one
state for every window in progress: state k has read k rows. `act` gives the oldest window its last row.
`advance` gives the row to all of them in one batch, retires the oldest and starts a new one.

Imported policies bring three variations: a GRU, whose c is its h; a layer norm on the latent; and a
`delayed` window, which leaves out its last row, so that the oldest state is already the answer.
"""

from collections.abc import Mapping

import numpy as np

from shred_common.arrays import Float32
from shred_runtime.bundle.manifest import Manifest
from shred_runtime.inference.equations import Equations, Operators, T


class WindowEquations(Equations[T]):
    """The policy and the forecaster, computed with any set of `Operators`."""

    def __init__(self, weights: Mapping[str, Float32], manifest: Manifest, operators: Operators[T]) -> None:
        super().__init__(weights, operators)
        self.window, self.delayed = manifest.window, manifest.delayed
        self._layers = {net: self._layer_names(net, "input.weight") for net in ("policy", "forecaster")}

    def act(self, row: T, primed: T) -> T:
        """The controls' coefficients, (1, rank), for a row, (1, sensors). `prime` has done the rest."""
        if self.delayed:
            return self._command(primed)
        x, hidden, gates = row, self.hidden("policy"), self._gates("policy")
        for index, layer in enumerate(self._layers["policy"]):
            # This layer's part of `primed`: the gates' terms from h, then c.
            start, middle, end = (((gates + 1) * index + part) * hidden for part in (0, gates, gates + 1))
            from_input = self.op.linear(x, f"{layer}.input")
            x, _ = self.cell("policy", from_input, primed[:, start:middle], primed[:, middle:end])
        return self._command(x)

    def advance(self, row: T, policy: T, forecaster: T) -> tuple[T, T, T, T, T]:
        """Take a row into both networks' states. Returns the fields of the next `Memory`."""
        op = self.op
        finished, pushed = self.push("policy", row, policy)
        latent = self._normalised(self._oldest_output(policy) if self.delayed else finished)
        summary, forecaster = self.push("forecaster", op.concat([row, latent], axis=1), forecaster)
        return pushed, forecaster, self.prime(pushed), self.forecast(summary, row), latent

    def forecast(self, summary: T, row: T) -> T:
        """The next row, from the forecaster's output and a learned share of this row."""
        return self.op.linear(summary, "projection") + row * self.op.constant(self.weights["carry"])

    def push(self, network: str, x: T, state: T) -> tuple[T, T]:
        """Give `x` to every window in progress. Returns the finished window's output, and the next state."""
        op, layers = self.op, self._layers[network]
        parts, stepped = op.split(state, 2 * len(layers), axis=0), []
        for layer, h, c in zip(layers, parts[::2], parts[1::2], strict=True):
            x, c = self.cell(network, op.linear(x, f"{layer}.input"), op.linear(h, f"{layer}.hidden"), c)
            stepped += [x, c]
        fresh = op.constant(np.zeros((1, self.hidden(network)), np.float32))
        aged = [op.concat([fresh, part], axis=0)[: self.window] for part in stepped]
        return x[self.window - 1 :], op.concat(aged, axis=0)

    def prime(self, policy: T) -> T:
        """Precompute what the next `act` needs of the oldest window: W_hh·h + b and c, for each layer."""
        if self.delayed:
            return self._oldest_output(policy)
        primed = []
        for index, layer in enumerate(self._layers["policy"]):
            h, c = ((2 * index + part) * self.window for part in (1, 2))
            primed += [self.op.linear(policy[h - 1 : h], f"{layer}.hidden"), policy[c - 1 : c]]
        return self.op.concat(primed, axis=1)

    def state_shape(self, network: str) -> tuple[int, int]:
        return 2 * len(self._layers[network]) * self.window, self.hidden(network)

    def _command(self, h: T) -> T:
        op, command = self.op, self.decode(self._normalised(h), "control")
        if "control.low" not in self.weights:
            return command
        low, high = op.constant(self.weights["control.low"]), op.constant(self.weights["control.high"])
        return op.minimum(op.maximum(command, low), high)

    def _oldest_output(self, policy: T) -> T:
        end = (2 * len(self._layers["policy"]) - 1) * self.window
        return policy[end - 1 : end]

    def _normalised(self, h: T) -> T:
        """The layer norm, for a policy that has one."""
        if "norm.gain" not in self.weights:
            return h
        op = self.op
        centred = h - op.linear(h, "norm.mean")
        gain, shift = op.constant(self.weights["norm.gain"]), op.constant(self.weights["norm.shift"])
        return centred / op.sqrt(op.linear(centred * centred, "norm.variance")) * gain + shift

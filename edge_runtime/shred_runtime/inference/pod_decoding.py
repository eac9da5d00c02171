"""From POD coefficients to values."""

from collections.abc import Sequence

import numpy as np

from shred_common.arrays import Float32
from shred_runtime.bundle.manifest import Output, spans
from shred_runtime.inference.engines.base import Decoder
from shred_runtime.inference.policy_runner import PolicyRunner


def decoder(runner: PolicyRunner, name: str) -> Decoder:
    """For one output. Its basis is read only if the engine has no faster way."""
    if name in runner.engine.decoders:
        return runner.engine.decoders[name]
    basis = runner.bundle.basis(name)
    return np.asarray if basis is None else basis.T.dot


def joint_decoder(runner: PolicyRunner, outputs: Sequence[Output]) -> Decoder:
    """For several outputs, with their coefficients side by side, and so their values."""
    parts = [(decoder(runner, name), span) for name, span in spans(outputs).items()]
    if len(parts) == 1:
        return parts[0][0]
    return lambda coefficients: np.concatenate([decode(coefficients[span]) for decode, span in parts])


class PodDecoder:
    """From the coefficients of some outputs, side by side, to the values of each, for any steps."""

    def __init__(self, runner: PolicyRunner, outputs: Sequence[Output]) -> None:
        self._parts = [(name, decoder(runner, name), span) for name, span in spans(outputs).items()]

    def __call__(self, coefficients: Float32) -> dict[str, Float32]:
        return {
            name: np.apply_along_axis(decode, -1, coefficients[..., span])
            for name, decode, span in self._parts
        }

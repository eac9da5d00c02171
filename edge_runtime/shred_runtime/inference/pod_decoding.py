"""Expands POD coefficients into an output's values: values = coefficients @ basis.

POD, proper orthogonal decomposition, describes a large field by its weights on a few modes.
"""

from collections.abc import Sequence

import numpy as np

from shred_common.arrays import Float32
from shred_runtime.bundle.manifest import Output, spans
from shred_runtime.inference.engines.base import Decoder
from shred_runtime.inference.policy_runner import PolicyRunner


def decoder(runner: PolicyRunner, name: str) -> Decoder:
    """A decoder for one output. Its basis is read only if the engine has no faster way."""
    if name in runner.engine.decoders:
        return runner.engine.decoders[name]
    basis = runner.bundle.basis(name)
    return np.asarray if basis is None else basis.T.dot


def joint_decoder(runner: PolicyRunner, outputs: Sequence[Output]) -> Decoder:
    """One decoder for several outputs, whose coefficients stand side by side, as their values will."""
    parts = [(decoder(runner, name), span) for name, span in spans(outputs).items()]
    if len(parts) == 1:
        return parts[0][0]
    return lambda coefficients: np.concatenate([decode(coefficients[span]) for decode, span in parts])


class PodDecoder:
    """Decodes several outputs' coefficients, (..., total rank), into each one's values, (..., size)."""

    def __init__(self, runner: PolicyRunner, outputs: Sequence[Output]) -> None:
        self._parts = [(name, decoder(runner, name), span) for name, span in spans(outputs).items()]

    def __call__(self, coefficients: Float32) -> dict[str, Float32]:
        return {
            name: np.apply_along_axis(decode, -1, coefficients[..., span])
            for name, decode, span in self._parts
        }

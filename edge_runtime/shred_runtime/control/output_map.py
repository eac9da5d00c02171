"""What an actuator or an estimate takes of an output: all, some points, a weighted sum, or coefficients."""

from collections.abc import Mapping, Sequence

import numpy as np

from shred_bridge.channels import Actuator
from shred_common.arrays import Float32
from shred_common.errors import InputError, suggest
from shred_runtime.bundle.archive import Bundle
from shred_runtime.bundle.manifest import Output, spans
from shred_runtime.inference.engines.base import Decoder


class OutputMap:
    """`outputs`: those whose coefficients will be given side by side. `decoders`: an engine's."""

    def __init__(
        self, wired: Actuator, bundle: Bundle, outputs: Sequence[Output], decoders: Mapping[str, Decoder]
    ) -> None:
        output = next(output for output in outputs if output.name == wired.output)
        self._span = spans(outputs)[output.name]
        self.gain = 1.0  # no value is larger than this many times the norm of the coefficients
        whole = wired.index is None and wired.weights is None and wired.encoding != "coefficients"
        if whole and output.name in decoders:
            self._decode, self.width = decoders[output.name], output.size
        elif (matrix := _fold(wired, bundle, output)) is None:
            self._decode, self.width = np.array, output.rank
        else:
            self._decode, self.width = matrix.T.dot, matrix.shape[1]
            self.gain = float(np.sqrt(len(matrix)) * max(matrix.max(), -matrix.min()))

    def decode(self, coefficients: Float32) -> Float32:
        return self._decode(coefficients[self._span])


def check_output_map(subject: str, wired: Actuator, bundle: Bundle, role: str) -> None:
    outputs = {output.name: output for output in bundle.manifest.outputs if output.role == role}
    if (output := outputs.get(wired.output)) is None:
        named = "" if wired.output == wired.name else f': "{wired.output}"'
        kind = "a control output" if role == "control" else "an estimate"
        raise InputError(f"{subject}{named} is not {kind} of {bundle.path}. {suggest(wired.output, outputs)}")
    size = f'"{output.name}" has {output.size} values'
    if wired.index and max(wired.index) >= output.size:
        raise InputError(f"{subject} has index {max(wired.index)}, and {size}. Count them from 0.")
    if wired.weights and not wired.index and len(wired.weights) != output.size:
        raise InputError(
            f"{subject} has {len(wired.weights)} weights, and {size}. "
            "Give one for each, or choose the points with index."
        )


def _fold(wired: Actuator, bundle: Bundle, output: Output) -> Float32 | None:
    """(rank, width): the basis with the points and weights folded in, so only what is sent is decoded."""
    matrix = None if wired.encoding == "coefficients" else bundle.basis(output.name)
    if wired.index is not None:
        points = np.array(wired.index)
        chosen = np.arange(output.size)[:, None] == points if matrix is None else matrix[:, points]
        matrix = np.ascontiguousarray(chosen, np.float32)
    if wired.weights is not None:
        weights = np.array(wired.weights)[:, None]
        matrix = (weights if matrix is None else matrix @ weights).astype(np.float32)
    return matrix

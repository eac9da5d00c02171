"""Selects what an actuator or an estimate takes of an output: all, some points, a sum, or coefficients."""

from collections.abc import Mapping, Sequence

import numpy as np

from shred_bridge.channels import Actuator
from shred_common.arrays import Float32
from shred_common.errors import InputError, suggest
from shred_runtime.bundle.archive import Bundle
from shred_runtime.bundle.manifest import Output, spans
from shred_runtime.inference.engines.base import Decoder


class OutputMap:
    """The linear map from the policy's coefficients to one channel's values.

    Args:
        channel: An actuator or an estimate of the rig file. See `check_output_map`.
        bundle: Gives the POD basis.
        outputs: Those whose coefficients `decode` will be given, side by side.
        decoders: An engine's own decoders, by output, where it has faster ones than NumPy.

    Attributes:
        width: How many values `decode` returns.
        span: Of the coefficients that it reads.
        matrix: From those to the values, (rank, width). None if they need none, or an engine has it.
        gain: No value is larger than this many times the norm of the coefficients.
    """

    def __init__(
        self, channel: Actuator, bundle: Bundle, outputs: Sequence[Output], decoders: Mapping[str, Decoder]
    ) -> None:
        output = next(output for output in outputs if output.name == channel.output)
        self.span = spans(outputs)[output.name]
        self.matrix: Float32 | None = None
        self.gain, self.is_fed_back = 1.0, not output.compressed
        self._inverse = None if output.compressed else np.eye(output.rank, dtype=np.float32)
        whole = channel.index is None and channel.weights is None and channel.encoding != "coefficients"
        if whole and output.name in decoders:
            self._decode, self.width = decoders[output.name], output.size
        elif (matrix := _folded_basis(channel, bundle, output)) is None:
            self._decode, self.width = np.array, output.rank
        else:
            self.matrix, self._decode, self.width = matrix, matrix.T.dot, matrix.shape[1]
            self.gain = float(np.sqrt(len(matrix)) * max(matrix.max(), -matrix.min()))
            self._inverse = None if output.compressed else np.linalg.pinv(matrix)

    def decode(self, coefficients: Float32) -> Float32:
        return self._decode(coefficients[self.span])

    def add_difference(self, total: Float32, values: Float32, coefficients: Float32) -> None:
        """Add to `total` the least change of the coefficients that would give these values.

        An output that is compressed by POD adds nothing: no policy is trained on that difference.
        """
        if self._inverse is not None:
            total[self.span] += (values - self.decode(coefficients)) @ self._inverse


def check_output_map(subject: str, channel: Actuator, bundle: Bundle, role: str) -> None:
    """Raise InputError, naming `subject`, unless the channel fits a bundle output of this role."""
    outputs = {output.name: output for output in bundle.manifest.outputs if output.role == role}
    if (output := outputs.get(channel.output)) is None:
        named = "" if channel.output == channel.name else f': "{channel.output}"'
        kind = "a control output" if role == "control" else "an estimate"
        raise InputError(
            f"{subject}{named} is not {kind} of {bundle.path}. {suggest(channel.output, outputs)}"
        )
    size = f'"{output.name}" has {output.size} values'
    if channel.index and max(channel.index) >= output.size:
        raise InputError(f"{subject} has index {max(channel.index)}, and {size}. Count them from 0.")
    if channel.weights and not channel.index and len(channel.weights) != output.size:
        raise InputError(
            f"{subject} has {len(channel.weights)} weights, and {size}. "
            "Give one for each, or choose the points with index."
        )


def _folded_basis(channel: Actuator, bundle: Bundle, output: Output) -> Float32 | None:
    """The basis with the points and weights folded in, (rank, width), so that only what is sent is decoded.

    None if the coefficients are sent as they are.
    """
    matrix = None if channel.encoding == "coefficients" else bundle.basis(output.name)
    if channel.index is not None:
        points = np.array(channel.index)
        chosen = np.arange(output.size)[:, None] == points if matrix is None else matrix[:, points]
        matrix = np.ascontiguousarray(chosen, np.float32)
    if channel.weights is not None:
        weights = np.array(channel.weights)[:, None]
        matrix = (weights if matrix is None else matrix @ weights).astype(np.float32)
    return matrix

"""A large POD basis as an int8 graph, which has a quarter of the bytes to read in every step."""

from typing import NamedTuple

import numpy as np
from ai_edge_litert import interpreter
from ai_edge_litert import schema_py_generated as schema

from shred_common.arrays import Float32
from shred_common.metrics import relative_l2
from shred_export.tflite.writer import TfliteWriter
from shred_runtime.inference.engines.base import DECODE_INPUTS, DECODE_OUTPUTS
from shred_runtime.inference.engines.tflite import decoder

MIN_BASIS_SIZE = 1 << 18  # numbers in a basis. A smaller one stays in the cache, where NumPy is as fast
MAX_ERROR = 0.007
FLOAT_MODE_COUNTS = (0, 2, 4, 8, 16, 32)  # leading modes to keep in float, tried in turn
SAMPLES = 32  # steps on which the error is measured


class QuantisedBasis(NamedTuple):
    """A TFLite graph that expands POD coefficients into a field's values."""

    graph: bytes
    error: float  # of the values, as a relative L2 error


def quantised_basis(basis: Float32, coefficients: Float32) -> QuantisedBasis | None:
    """Quantise a basis, keeping as few leading modes in float as `MAX_ERROR` allows.

    Args:
        basis: (rank, size).
        coefficients: Typical outputs of the policy, (steps, rank).

    Returns:
        None if the basis is too small to gain, or cannot be made accurate enough.
    """
    if basis.size < MIN_BASIS_SIZE:
        return None
    samples = coefficients[np.linspace(0, len(coefficients) - 1, SAMPLES).astype(int)]
    magnitudes = np.sqrt(np.mean(np.square(coefficients, dtype=np.float64), axis=0))
    for leading in (count for count in FLOAT_MODE_COUNTS if 4 * count <= len(basis)):
        graph = _graph(basis, magnitudes.astype(np.float32), leading)
        decode = decoder(interpreter, graph)
        error = relative_l2(samples @ basis, np.array([decode(row) for row in samples]))
        if error <= MAX_ERROR:
            return QuantisedBasis(graph, error)
    return None


def _graph(basis: Float32, magnitudes: Float32, leading: int) -> bytes:
    """Write the graph for `coefficients @ basis`, with the first `leading` modes in float.

    The interpreter rounds the coefficients to int8 too, all with one step size, which would lose the small
    ones. So the square root of each mode's magnitude moves from its coefficient to its weights, and the two
    share the rounding error.
    """
    rank, size = basis.shape
    [x], [y] = DECODE_INPUTS, DECODE_OUTPUTS
    roots = np.sqrt(np.maximum(magnitudes[leading:], 1e-6 * magnitudes.max() + 1e-30))
    weights = basis[leading:].T * roots
    scales = np.maximum(np.abs(weights).max(axis=1), 1e-30) / 127
    levels = np.rint(weights / scales[:, None]).astype(np.int8, order="C")

    writer = TfliteWriter()
    writer.variable(x, [1, rank])
    tail = writer.slice(x, [0, leading], writer.variable("tail", [1, rank - leading]))
    balanced = writer.variable("balanced", [1, rank - leading])
    writer.operator("MUL", [tail, writer.constant(1 / roots)], [balanced], schema.MulOptionsT())
    rest = writer.int8_product(balanced, levels, scales, writer.variable("rest" if leading else y, [1, size]))
    if leading:
        head = writer.slice(x, [0, 0], writer.variable("head", [1, leading]))
        first = writer.variable("first", [1, size])
        operands = [head, writer.constant(basis[:leading].T), None]
        writer.operator("FULLY_CONNECTED", operands, [first], schema.FullyConnectedOptionsT())
        writer.operator("ADD", [first, rest], [writer.variable(y, [1, size])], schema.AddOptionsT())
    return writer.finish([x], [y])

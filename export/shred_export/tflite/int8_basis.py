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

LARGE = 1 << 18  # numbers in a basis. A smaller one stays in the cache, where NumPy is as fast
MAX_ERROR = 0.007
LEADING = (0, 2, 4, 8, 16, 32)  # modes to keep in float, tried in turn
SAMPLES = 32


class Quantised(NamedTuple):
    graph: bytes
    error: float  # of the values, as a relative L2 error


def quantised_basis(basis: Float32, coefficients: Float32) -> Quantised | None:
    """basis: (rank, size). coefficients: (steps, rank), as the policy gives them. None if no gain."""
    if basis.size < LARGE:
        return None
    samples = coefficients[np.linspace(0, len(coefficients) - 1, SAMPLES).astype(int)]
    sizes = np.sqrt(np.mean(np.square(coefficients, dtype=np.float64), axis=0))
    for leading in (count for count in LEADING if 4 * count <= len(basis)):
        graph = _graph(basis, sizes.astype(np.float32), leading)
        decode = decoder(interpreter, graph)
        error = relative_l2(samples @ basis, np.array([decode(row) for row in samples]))
        if error <= MAX_ERROR:
            return Quantised(graph, error)
    return None


def _graph(basis: Float32, sizes: Float32, leading: int) -> bytes:
    """Coefficients are rounded to int8 too, all to one step, which would drown the small ones.

    So the root of each mode's size moves from its coefficient to its weights, and the two share the loss.
    """
    (rank, size), out, [x], [y] = basis.shape, TfliteWriter(), DECODE_INPUTS, DECODE_OUTPUTS
    roots = np.sqrt(np.maximum(sizes[leading:], 1e-6 * sizes.max() + 1e-30))
    weights = basis[leading:].T * roots
    scales = np.maximum(np.abs(weights).max(axis=1), 1e-30) / 127
    levels = np.rint(weights / scales[:, None]).astype(np.int8, order="C")

    out.variable(x, [1, rank])
    tail = out.slice(x, [0, leading], out.variable("tail", [1, rank - leading]))
    balanced = out.variable("balanced", [1, rank - leading])
    out.operator("MUL", [tail, out.constant(1 / roots)], [balanced], schema.MulOptionsT())
    rest = out.int8_product(balanced, levels, scales, out.variable("rest" if leading else y, [1, size]))
    if leading:
        head, first = (
            out.slice(x, [0, 0], out.variable("head", [1, leading])),
            out.variable("first", [1, size]),
        )
        operands = [head, out.constant(basis[:leading].T), None]
        out.operator("FULLY_CONNECTED", operands, [first], schema.FullyConnectedOptionsT())
        out.operator("ADD", [first, rest], [out.variable(y, [1, size])], schema.AddOptionsT())
    return out.finish([x], [y])

"""Shrinks a field's points and POD modes enough to send, for the monitor to draw it from coefficients."""

import base64
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shred_runtime.bundle.archive import Bundle
from shred_runtime.bundle.manifest import Output

MAX_POINTS = 4096
MAX_RANK = 256
BASIS_BYTES = 192 << 10


def picture(bundle: Bundle, output: Output) -> dict[str, Any] | None:
    """An output's `picture` for the `about` message: a subset of its points, and its modes there in int8.

    None unless the output is a scalar or a two-component vector at each of some points in a plane.
    """
    points = bundle.arrays("points").get(str(bundle.manifest.outputs.index(output)))
    if points is None or points.ndim != 2 or points.shape[1] != 2 or output.rank > MAX_RANK:
        return None
    if output.size not in (len(points), 2 * len(points)) or not np.isfinite(points).all():
        return None
    if not np.ptp(points, axis=0).all():
        return None
    components, basis = output.size // len(points), bundle.basis(output.name)
    kept = _evenly_spaced(points, min(MAX_POINTS, BASIS_BYTES // (output.rank * components)))
    modes = (np.eye(output.size) if basis is None else basis).reshape(output.rank, len(points), -1)[:, kept]
    scales = np.maximum(np.abs(modes).max(axis=(1, 2)), 1e-30) / 127
    return {
        "components": components,
        "points": _base64(points[kept].astype("<f4")),
        "scales": scales.tolist(),
        "basis": _base64(np.rint(modes / scales[:, None, None]).astype(np.int8)),
    }


def _evenly_spaced(points: NDArray[Any], limit: int) -> NDArray[np.intp]:
    """The indices of at most `limit` points: all, or else the first in each cell of a regular grid."""
    if len(points) <= limit:
        return np.arange(len(points))
    extent = np.ptp(points, axis=0)
    columns = min(max(int(math.sqrt(limit * extent[0] / extent[1])), 1), limit)
    counts = np.array([columns, limit // columns])
    cells = np.rint((points - points.min(axis=0)) / extent * (counts - 1)).astype(int)
    return np.unique(cells[:, 0] * counts[1] + cells[:, 1], return_index=True)[1]


def _base64(array: NDArray[Any]) -> str:
    return base64.b64encode(array.tobytes()).decode()

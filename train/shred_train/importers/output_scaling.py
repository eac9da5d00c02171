"""From a network's min-max scaled outputs to one field, checked against the data."""

from dataclasses import dataclass, replace

import numpy as np

from shred_common.arrays import Float64
from shred_train.importers.pod_basis import Basis, spread
from shred_train.summary import ScalingSource

CLEARLY_BETTER = 1.2  # the factor by which a change must lower the error
LIKE = 3.0  # the ratio of singular values within which two modes can mix
TURNS = 20


@dataclass(frozen=True)
class Head:
    """The coefficients in `basis` are `low + span × outputs`."""

    name: str
    columns: slice  # of the network's outputs
    basis: Basis
    low: Float64
    span: Float64
    error: float  # against the data, as a share of their spread
    source: ScalingSource


def with_signs(basis: Basis, coefficients: Float64, outputs: Float64) -> tuple[Basis, Float64]:
    """A mode's sign is scikit-learn's, as both code bases take it, unless the network shows otherwise."""
    if basis.modes is None:
        return basis, coefficients
    peaks = np.take_along_axis(coefficients, np.abs(coefficients).argmax(axis=0)[None], axis=0)[0]
    signs = np.where(peaks < 0, -1.0, 1.0)
    low, span = min_max(coefficients * signs)
    scaled = (coefficients * signs - low) / span
    kept, flipped = (np.linalg.norm(outputs - target, axis=0) for target in (scaled, 1 - scaled))
    signs[CLEARLY_BETTER * flipped < kept] *= -1
    return replace(basis, modes=basis.modes * signs[:, None]), coefficients * signs


def aligned(head: Head, coefficients: Float64, outputs: Float64) -> Head:
    """Other training episodes give other ranges, and turn modes of like energy into one another.

    Only that is undone, by a rotation and a bounded stretch: a free fit would flatter a wrong network.
    """
    theirs, ours = outputs - outputs.mean(axis=0), coefficients - coefficients.mean(axis=0)
    span, turned, modes = head.span, coefficients, head.basis.modes
    may_mix = 1.0 if modes is None else _may_mix(modes, coefficients)
    for _ in range(1 if modes is None else TURNS):
        if head.basis.modes is not None:
            left, _, right = np.linalg.svd((theirs * span).T @ ours * may_mix)
            turned, modes = coefficients @ (left @ right).T, left @ right @ head.basis.modes
        slopes, widest = (
            (theirs * turned).sum(axis=0) / spread(np.square(theirs).sum(axis=0)),
            np.ptp(turned, axis=0),
        )
        span = spread(np.clip(slopes, widest / 2, widest * 1.5))
    low = turned.mean(axis=0) - span * outputs.mean(axis=0)
    if CLEARLY_BETTER * (error := error_of(low + span * outputs, turned)) >= head.error:
        return head
    return replace(
        head, basis=replace(head.basis, modes=modes), low=low, span=span, error=error, source="aligned"
    )


def _may_mix(modes: Float64, coefficients: Float64) -> Float64:
    """1 for each pair of modes that are of one component, and of like energy."""
    sizes = np.linalg.norm(coefficients, axis=0)
    alike = np.maximum.outer(sizes, sizes) <= LIKE * np.minimum.outer(sizes, sizes)
    return np.where(alike & (np.abs(modes) @ np.abs(modes).T > 0), 1.0, 0.0)


def min_max(values: Float64) -> tuple[Float64, Float64]:
    return values.min(axis=0), spread(np.ptp(values, axis=0))


def error_of(predicted: Float64, true: Float64) -> float:
    """1 is no better than a constant."""
    return float(np.linalg.norm(predicted - true) / (np.linalg.norm(true - true.mean(axis=0)) or 1.0))


def folded(head: Head) -> tuple[Float64 | None, Float64, Float64, Float64 | None]:
    """The same map as a bundle has it: values = (offset + scale × (outputs @ mixing)) @ orthonormal modes.

    Returns modes, offset, scale and mixing. PySHRED's mean takes one mode more.
    """
    modes, mean, std = head.basis.modes, head.basis.mean, head.basis.std
    if modes is None:
        return None, head.low, head.span, None
    modes = modes if std is None else modes * std
    q, r = np.linalg.qr((modes if mean is None else np.vstack([modes, mean])).T)
    q = q * np.where(r.diagonal() < 0, -1, 1)  # so that modes that were orthonormal stay as they were
    mixing = head.span[:, None] * modes @ q
    scale = np.linalg.norm(mixing, axis=0)
    scale = spread(np.maximum(scale, 1e-6 * scale.max()))
    return q.T, (head.low @ modes + (0 if mean is None else mean)) @ q, scale, mixing / scale

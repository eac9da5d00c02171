"""Recovering the map from a network's min-max scaled outputs to the values of one field."""

from dataclasses import dataclass, replace

import numpy as np

from shred_common.arrays import Float64
from shred_train.importers.pod_basis import Basis, safe_scale
from shred_train.summary import ScalingSource

MIN_IMPROVEMENT = 1.2  # the factor by which a change must lower the error
MAX_MIXING_RATIO = 3.0  # the ratio of singular values within which two modes can mix
ALIGNMENT_ITERATIONS = 20


@dataclass(frozen=True)
class Head:
    """The map from some outputs to one field, whose coefficients in `basis` are `low + span × outputs`."""

    name: str
    columns: slice  # of the network's outputs
    basis: Basis
    low: Float64
    span: Float64
    error: float  # against the data, as a share of their standard deviation
    source: ScalingSource


def match_signs(basis: Basis, coefficients: Float64, outputs: Float64) -> tuple[Basis, Float64]:
    """Choose the sign of each rebuilt mode, and return the basis and coefficients with those signs.

    The originals take scikit-learn's sign, so that is used unless the network clearly shows the other.
    """
    if basis.modes is None:
        return basis, coefficients
    peaks = np.take_along_axis(coefficients, np.abs(coefficients).argmax(axis=0)[None], axis=0)[0]
    signs = np.where(peaks < 0, -1.0, 1.0)
    low, span = min_max(coefficients * signs)
    scaled = (coefficients * signs - low) / span
    kept, flipped = (np.linalg.norm(outputs - target, axis=0) for target in (scaled, 1 - scaled))
    signs[MIN_IMPROVEMENT * flipped < kept] *= -1
    return replace(basis, modes=basis.modes * signs[:, None]), coefficients * signs


def aligned(head: Head, coefficients: Float64, outputs: Float64) -> Head:
    """Align a rebuilt head with a network that was trained on an unknown subset of the episodes.

    Another subset gives other ranges, and mixes modes of similar energy. Only that is undone, by a rotation
    (orthogonal Procrustes) and a bounded stretch, since a free fit would hide a wrong network. The head is
    returned unchanged unless this clearly lowers its error.
    """
    centred_outputs = outputs - outputs.mean(axis=0)
    centred_data = coefficients - coefficients.mean(axis=0)
    span, rotated, modes = head.span, coefficients, head.basis.modes
    may_mix = 1.0 if modes is None else _may_mix(modes, coefficients)
    for _ in range(1 if modes is None else ALIGNMENT_ITERATIONS):
        if head.basis.modes is not None:
            left, _, right = np.linalg.svd((centred_outputs * span).T @ centred_data * may_mix)
            rotated, modes = coefficients @ (left @ right).T, left @ right @ head.basis.modes
        slopes = (centred_outputs * rotated).sum(axis=0) / safe_scale(np.square(centred_outputs).sum(axis=0))
        data_span = np.ptp(rotated, axis=0)
        span = safe_scale(np.clip(slopes, data_span / 2, data_span * 1.5))
    low = rotated.mean(axis=0) - span * outputs.mean(axis=0)
    if MIN_IMPROVEMENT * (error := normalised_error(low + span * outputs, rotated)) >= head.error:
        return head
    return replace(
        head, basis=replace(head.basis, modes=modes), low=low, span=span, error=error, source="aligned"
    )


def _may_mix(modes: Float64, coefficients: Float64) -> Float64:
    """Mark with 1 each pair of modes that belong to one component and have similar energy."""
    sizes = np.linalg.norm(coefficients, axis=0)
    alike = np.maximum.outer(sizes, sizes) <= MAX_MIXING_RATIO * np.minimum.outer(sizes, sizes)
    return np.where(alike & (np.abs(modes) @ np.abs(modes).T > 0), 1.0, 0.0)


def min_max(values: Float64) -> tuple[Float64, Float64]:
    """Return each column's minimum and range, as scikit-learn's `MinMaxScaler` takes them."""
    return values.min(axis=0), safe_scale(np.ptp(values, axis=0))


def normalised_error(predicted: Float64, true: Float64) -> float:
    """Return the error as a share of the data's standard deviation. 1 is no better than a constant."""
    return float(np.linalg.norm(predicted - true) / (np.linalg.norm(true - true.mean(axis=0)) or 1.0))


def to_bundle_form(head: Head) -> tuple[Float64 | None, Float64, Float64, Float64 | None]:
    """Rewrite the head as a bundle has it: values = (offset + scale × (outputs @ mixing)) @ modes.

    A bundle's modes are orthonormal and have no mean, so PySHRED's mean takes one more mode.

    Returns:
        modes, offset, scale and mixing. The first and last are None for an uncompressed field.
    """
    modes, mean, std = head.basis.modes, head.basis.mean, head.basis.std
    if modes is None:
        return None, head.low, head.span, None
    modes = modes if std is None else modes * std
    q, r = np.linalg.qr((modes if mean is None else np.vstack([modes, mean])).T)
    q = q * np.where(r.diagonal() < 0, -1, 1)  # so that modes that were orthonormal stay as they were
    mixing = head.span[:, None] * modes @ q
    scale = np.linalg.norm(mixing, axis=0)
    scale = safe_scale(np.maximum(scale, 1e-6 * scale.max()))
    return q.T, (head.low @ modes + (0 if mean is None else mean)) @ q, scale, mixing / scale

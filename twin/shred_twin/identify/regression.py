"""Least squares on the recent past of some signals, which tells what in the logs depends on what."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from shred_common.arrays import Float64

LAGS = 8
MAX_ROWS = 40_000


def lagged(series: Sequence[Float64], ahead: int = 1) -> Float64:
    """For each row that `later` gives, the `LAGS` rows that end `ahead` steps before it, newest first."""
    windows = [sliding_window_view(each, LAGS, axis=0)[..., ::-1] for each in series]
    rows = [each[max(1 - ahead, 0) : len(each) - ahead] for each in windows]
    return np.concatenate([each.transpose(0, 2, 1).reshape(len(each), -1) for each in rows])


def later(series: Sequence[Float64], ahead: int = 1) -> Float64:
    """The rows of all the series that have enough of a past."""
    return np.concatenate([each[LAGS - 1 + ahead :] for each in series])


def regress(features: Float64, targets: Float64) -> tuple[Float64, Float64]:
    """Return the gains, with a constant's last, and the variance that they leave of each target."""
    every = len(features) // MAX_ROWS + 1
    features, targets = (
        np.column_stack([features[::every], np.ones(len(features[::every]))]),
        targets[::every],
    )
    gains, _, rank, _ = np.linalg.lstsq(features, targets, rcond=1e-7)
    return np.asarray(gains), ((features @ gains - targets) ** 2).sum(axis=0) / max(len(features) - rank, 1)


def share_explained(target: Sequence[Float64], causes: Float64, ahead: int = 1) -> float:
    """The share of what a signal's own past leaves unexplained that `causes` explain (Granger's test)."""
    own, values = lagged(target, ahead), later(target, ahead)
    alone, helped = (regress(features, values)[1].sum() for features in (own, np.hstack([own, causes])))
    return float(1 - helped / alone) if alone > 1e-18 else 0.0

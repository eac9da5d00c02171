"""Nonlinear least squares for simulations, which can run many sets of parameters in the time of a few."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares

from shred_common.arrays import Float64

Residuals = Callable[[Float64], Float64]  # (sets, parameters) -> (sets, residuals)


def minimise(
    residuals: Residuals, start: Float64, evaluations: int, step: float = 1e-7, tolerance: float = 1e-3
) -> tuple[Float64, float]:
    """Return the parameters that minimise the sum of squared residuals, and that sum.

    The gradient comes from one batch, in which each parameter is moved by `step`. The search ends after
    `evaluations` trials, or once one of them gains less than the share `tolerance`.
    """

    def jacobian(change: Float64) -> Float64:
        batch = residuals(start + change + step * np.eye(len(start) + 1, len(start), k=-1))
        return np.asarray((batch[1:] - batch[0]).T / step)

    found = least_squares(
        lambda change: residuals((start + change)[None])[0],
        np.zeros_like(start),
        jacobian,
        ftol=tolerance,
        xtol=None,
        gtol=1e-12,
        max_nfev=evaluations,
    )
    return start + found.x, 2 * float(found.cost)

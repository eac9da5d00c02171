"""Relative errors between true and predicted snapshots, as every report gives them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


class ErrorNorms:
    """Accumulates both error measures over episodes, so that only one need be in memory at a time."""

    def __init__(self) -> None:
        self._squared_error = self._squared_norm = self._ratio_sum = 0.0
        self._snapshots = 0

    def add(self, true: NDArray[Any], predicted: NDArray[Any]) -> None:
        """Add one episode. Both arrays are (steps, values)."""
        true = true.astype(np.float64)
        error, norm = np.linalg.norm(predicted - true, axis=-1), np.linalg.norm(true, axis=-1)
        self._squared_error += float(np.sum(error**2))
        self._squared_norm += float(np.sum(norm**2))
        self._ratio_sum += float(np.sum(error[norm > 0] / norm[norm > 0]))
        self._snapshots += int(np.sum(norm > 0))

    @property
    def mean_relative(self) -> float:
        """The SHRED paper's measure: the mean of ‖u − û‖ ÷ ‖u‖, over the snapshots where u is not zero."""
        return self._ratio_sum / max(self._snapshots, 1)

    @property
    def relative_l2(self) -> float:
        """‖u − û‖ ÷ ‖u‖ over all snapshots at once, which suits a channel that crosses zero."""
        return float(np.sqrt(self._squared_error / (self._squared_norm or 1.0)))

    def to_json(self) -> dict[str, float]:
        return {"mean_relative": self.mean_relative, "relative_l2": self.relative_l2}


def relative_l2(true: NDArray[Any], predicted: NDArray[Any]) -> float:
    """‖u − û‖ ÷ ‖u‖ for one pair of arrays, or ‖û‖ if u is all zero."""
    errors = ErrorNorms()
    errors.add(true, predicted)
    return errors.relative_l2

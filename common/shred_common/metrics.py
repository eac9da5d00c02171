"""The two errors that every report gives. Rows are snapshots."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


class ErrorNorms:
    """Errors over any number of episodes, added one at a time."""

    def __init__(self) -> None:
        self._missed = self._total = self._ratios = 0.0
        self._snapshots = 0

    def add(self, true: NDArray[Any], predicted: NDArray[Any]) -> None:
        true = true.astype(np.float64)
        missed, norm = np.linalg.norm(predicted - true, axis=-1), np.linalg.norm(true, axis=-1)
        self._missed += float(np.sum(missed**2))
        self._total += float(np.sum(norm**2))
        self._ratios += float(np.sum(missed[norm > 0] / norm[norm > 0]))
        self._snapshots += int(np.sum(norm > 0))

    @property
    def mean_relative(self) -> float:
        """The paper's: the mean of ‖u − û‖ ÷ ‖u‖, over the snapshots where u is not zero."""
        return self._ratios / max(self._snapshots, 1)

    @property
    def relative_l2(self) -> float:
        """‖u − û‖ ÷ ‖u‖ over all snapshots at once, which suits a channel that crosses zero."""
        return float(np.sqrt(self._missed / (self._total or 1.0)))

    def to_json(self) -> dict[str, float]:
        return {"mean_relative": self.mean_relative, "relative_l2": self.relative_l2}


def relative_l2(true: NDArray[Any], predicted: NDArray[Any]) -> float:
    errors = ErrorNorms()
    errors.add(true, predicted)
    return errors.relative_l2

"""The difference between two policies on the same episodes, and how sure it is."""

from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit


class Difference(TypedDict):
    """A mean difference, and the ends of its 95% confidence interval."""

    mean: float
    low: float
    high: float


def paired_difference(values: ArrayLike, reference: ArrayLike) -> Difference:
    """Student's interval for `values` less `reference`, each a number for two or more episodes."""
    differences = np.subtract(values, reference)
    half = stdtrit(len(differences) - 1, 0.975) * differences.std(ddof=1) / np.sqrt(len(differences))
    mean = differences.mean()
    return {"mean": float(mean), "low": float(mean - half), "high": float(mean + half)}

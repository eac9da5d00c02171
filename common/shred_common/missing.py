"""The markers by which devices and logs say that a value is missing.

Links and log readers share this one list, so that a policy is never trained on a value that it would be
denied on the rig. Besides the words, an empty cell and a run of dashes (`---`) are missing.
"""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Float = TypeVar("Float", bound=np.floating[Any])

# Words are compared in lower case, and without a sign.
# A device's report of a failure. These are ordinary words too: "error" may name a column.
ERROR_WORDS = frozenset({"err", "error", "fail", "ol", "overload", "unknown", "unavailable"})
MISSING_WORDS = ERROR_WORDS | {
    *("nan", "inf", "infinity", "ovf"),  # floats as C and Arduino print them
    *("null", "none", "nil", "na", "n/a"),
    *("#n/a", "<na>", "nat"),  # from spreadsheets and pandas
}

# SCPI instruments send ±9.9E37 for an overload, and 9.91E37 for not-a-number. Any magnitude in this band
# is missing. The band is a little wider than those two, because float32 cannot hold either exactly.
MIN_OVERLOAD, MAX_OVERLOAD = 9.89999e37, 9.91001e37


def is_missing_word(text: str) -> bool:
    """Whether `text`, which has no spaces around it, is empty, all dashes, or one of `MISSING_WORDS`."""
    return text.strip("+-").lower() in MISSING_WORDS or not text.strip("-")


def missing_to_nan(values: NDArray[Float]) -> NDArray[Float]:
    """Return `values` with NaN for each overload value or one beyond float32, copying only if need be."""
    low, high = np.float64(MIN_OVERLOAD), np.float64(MAX_OVERLOAD)  # as Python floats they overflow float16
    magnitudes = np.abs(values)
    missing = (magnitudes >= low) & ((magnitudes <= high) | (magnitudes > np.finfo(np.float32).max))
    return np.where(missing, np.nan, values) if missing.any() else values

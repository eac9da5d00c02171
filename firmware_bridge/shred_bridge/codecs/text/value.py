"""Read one value as a device prints it: a number, perhaps with a unit, or a missing-value marker."""

import math
import re
from typing import NamedTuple

from shred_common.missing import MAX_OVERLOAD, MIN_OVERLOAD, MISSING_WORDS
from shred_common.units import UNIT


class Cell(NamedTuple):
    """One printed value, and the unit that was printed after it."""

    value: float
    unit: str = ""


MISSING = Cell(math.nan)
NOT_A_NUMBER = Cell(math.nan, "words")  # a label's value that is neither a number nor a missing-value marker

# Narrower than float(), which also takes 1_000 and the digits of other scripts.
NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"

_QUANTITY = re.compile(rf"({NUMBER}) *({UNIT})?")


def read_cell(text: str) -> Cell | None:
    """Return the number and its unit, `MISSING` for a missing-value marker, or None for any other text."""
    text = text.strip()
    if len(text) > 1 and text[0] == text[-1] == '"':
        text = text[1:-1].strip()
    if match := _QUANTITY.fullmatch(text):
        value = float(match[1])
        return MISSING if MIN_OVERLOAD <= abs(value) <= MAX_OVERLOAD else Cell(value, match[2] or "")
    word = text.partition(" ")[0].strip("+-").lower()
    if word in MISSING_WORDS or not text.strip("-"):
        unit = text.partition(" ")[2]
        return MISSING if not unit or re.fullmatch(UNIT, unit) else None
    return None

"""Read one value as a device prints it: a number and its unit, a switch's state, or a missing value."""

import math
import re
from typing import NamedTuple

from shred_common.missing import MAX_OVERLOAD, MIN_OVERLOAD, MISSING_WORDS
from shred_common.units import UNIT

SWITCH_STATES = {"on": 1.0, "true": 1.0, "off": 0.0, "false": 0.0}


class Cell(NamedTuple):
    """One printed value, the unit that was printed after it, and the whole as it was printed."""

    value: float
    unit: str = ""
    text: str = ""

    @property
    def is_switch(self) -> bool:
        return self.text.lower() in SWITCH_STATES


MISSING = Cell(math.nan)
WORDS = "words"  # the `unit` of a label's value that is neither a number nor a missing-value marker

# Narrower than float(), which also takes 1_000 and the digits of other scripts.
NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"

_QUANTITY = re.compile(rf"({NUMBER}) *({UNIT})?")
_DETACHED_SIGN = re.compile(
    r"""(?: (?:^ | (?<=[,;|\t:=(\["]) | (?<=[,;|\t:=\ ]\ )) ([-+]) \ +  # at the start of a field,
          | (?<![-+]) (\+ | -(?=\ \ )) \ +                            # a plus, or a minus with padding
        ) (?=\.?[0-9])""",
    re.VERBOSE,
)


def read_cell(text: str) -> Cell | None:
    """Return a number or a switch's state, NaN for a missing-value marker, or None for any other text."""
    text = text.strip()
    if len(text) > 1 and text[0] == text[-1] == '"':
        text = text[1:-1].strip()
    if match := _QUANTITY.fullmatch(text):
        value = float(match[1])
        return MISSING if MIN_OVERLOAD <= abs(value) <= MAX_OVERLOAD else Cell(value, match[2] or "", text)
    if (state := SWITCH_STATES.get(text.lower())) is not None:
        return Cell(state, text=text)
    word = text.partition(" ")[0].strip("+-").lower()
    if word in MISSING_WORDS or not text.strip("-"):
        unit = text.partition(" ")[2]
        return Cell(math.nan, text=text) if not unit or re.fullmatch(UNIT, unit) else None
    return None


def attach_signs(text: str) -> str:
    """Move each sign that is printed apart from its digits, as in a balance's `-   0.750 g`, up to them.

    A dash with one space on each side, as in `Tank 1 - 25.3`, is a separator, and stays.
    """
    text = text.replace("\N{MINUS SIGN}", "-")
    if "- " in text or "+ " in text:
        return _DETACHED_SIGN.sub(lambda sign: sign[1] or f" {sign[2]}", text)
    return text

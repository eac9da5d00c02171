"""One value as a device prints it: a number, perhaps with a unit, or a mark that there is none."""

import math
import re
from typing import NamedTuple


class Cell(NamedTuple):
    value: float
    unit: str = ""


MISSING = Cell(math.nan)
WORDS = Cell(math.nan, "words")  # a label's value that is not even a mark for none
MISSING_WORDS = {"nan", "inf", "infinity", "ovf", "null", "none", "nil", "na", "n/a"}
COMPLAINTS = {"err", "error", "fail", "ol", "overload", "unknown", "unavailable"}
SCPI_MARKS = (9.9e37, 9.91e37)  # how bench instruments print an overload, and not-a-number

# Narrower than float(), which also takes 1_000 and the digits of other scripts.
NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"

# A closed list, because "3 retries" must not read as 3.
_SI = r"[pnuµμmcdhkKMG]?(?:V|A|W|Wh|Ah|VA|N|Nm|Pa|Hz|Ω|[Oo]hms?|F|H|T|J|S|C|K|g|m|s|l|L|bar|rad|mol|lx)"
_OTHER = (
    r"[°º*] ?[CF]?|%(?: ?RH)?|(?i:[vao](?:dc|ac|rms|pp)|m?v|ma|deg(?:rees?)?(?: ?[cf])?|celsius|fahrenheit"
    r"|kelvin|volts?|amps?|watts?|grams?|meters?|metres?|lux|rpm|rps|dps|pp[mb]|psi|atm|m?torr|mmhg|inhg"
    r"|[cm]mh2o|db[ma]?|ph|rh|ntu|bpm|slm|slpm|sccm|lpm|lbf?|lbs|oz|inch(?:es)?|ft|mph|g|gauss|sec|min|h"
    r"|in|units?|counts?|ticks?|steps?|lsb|raw|adc)"
)
_FACTOR = rf"(?:{_OTHER}|{_SI})(?:\^-?[0-9]|[²³]|(?<=[ms])[23])?"
UNIT = rf"[(\[]?{_FACTOR}(?:[/·]{_FACTOR}){{0,2}}[)\]]?"

_QUANTITY = re.compile(rf"({NUMBER}) *({UNIT})?")


def read_cell(text: str) -> Cell | None:
    """None where the text is neither a number nor a known way of saying that there is none."""
    text = text.strip()
    if len(text) > 1 and text[0] == text[-1] == '"':
        text = text[1:-1].strip()
    if match := _QUANTITY.fullmatch(text):
        value = float(match[1])
        return MISSING if abs(value) in SCPI_MARKS else Cell(value, match[2] or "")
    word = text.partition(" ")[0].strip("+-").lower()
    if word in MISSING_WORDS or word in COMPLAINTS or not text.strip("-"):
        unit = text.partition(" ")[2]
        return MISSING if not unit or re.fullmatch(UNIT, unit) else None
    return None

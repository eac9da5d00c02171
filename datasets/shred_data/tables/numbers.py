"""Parsing the number in a log's cell, with either decimal mark, and with any marks between thousands."""

import math
import re
import unicodedata
from collections.abc import Iterable

from shred_common.missing import ERROR_WORDS, is_missing_word

BOOLEANS = {"true": 1.0, "false": 0.0}

_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([ed][-+]?\d+)?")  # Fortran writes 1.0D-03
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'’\s])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")
_DASHES = re.compile(r"-|-{3,}")  # two are how a masked value is printed
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234: about one, or over a thousand


def read_number(cell: str, ambiguous_marks: str = "") -> float:
    """Parse one cell. An empty cell or a word that marks a missing value gives NaN.

    Infinities and overload values may come back as numbers. `LogTable.read` replaces those for every format.

    Args:
        cell: The text.
        ambiguous_marks: Those of "." and "," that are not known to be this column's decimal mark. A cell such
            as 1,234 is refused if its mark is among them.

    Raises:
        ValueError: With a message, to follow the cell's text, that says what is wrong and what to do.
    """
    if "." not in ambiguous_marks and "_" not in cell:  # Python reads 1_0 as ten
        try:
            return float(cell)
        except ValueError:
            pass
    text = _normalise(cell)
    if is_missing_word(text):
        return math.nan
    if text in BOOLEANS:
        return BOOLEANS[text]
    if (ambiguous := _AMBIGUOUS.fullmatch(text)) and ambiguous[1] in ambiguous_marks:
        raise ValueError(
            f'is not a number with one meaning: "{ambiguous[1]}" may mark decimals or thousands. '
            "Save the file with one decimal mark, and none between thousands."
        )
    if not _NUMBER.fullmatch(text := _without_grouping(text)):
        raise ValueError("is not a number. Write a plain number, or leave the cell empty if it is missing.")
    return float(text.replace(",", ".").replace("d", "e"))


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_without_grouping(_normalise(cell))))


def is_missing(cell: str) -> bool:
    """Whether the cell is empty, or holds one of the words that mark a missing value."""
    return is_missing_word(_normalise(cell))


def is_text(cell: str) -> bool:
    """Whether the cell could be a name, a unit or a remark.

    Some missing-value markers could: "error" may name a column, and dashes may stand for no unit or
    underline a header. The caller must tell from the rest of the row.
    """
    text = _normalise(cell)
    if text in ERROR_WORDS or _DASHES.fullmatch(text):
        return True
    return not (is_missing_word(text) or text in BOOLEANS or is_number(cell))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that these cells use for decimals beyond doubt, as 0,5 does and 1,234 does not."""
    plain = (_without_grouping(text) for text in map(_normalise, cells) if not _AMBIGUOUS.fullmatch(text))
    return {mark for text in plain if _NUMBER.fullmatch(text) for mark in ".," if mark in text}


def _normalise(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).strip().replace("\u2212", "-").lower()


def _without_grouping(text: str) -> str:
    grouped = _GROUPED.fullmatch(text)
    return text.replace(grouped[1], "") if grouped and not _AMBIGUOUS.fullmatch(text) else text

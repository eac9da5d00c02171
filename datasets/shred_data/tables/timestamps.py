"""Converts dates, times of day and units of time to seconds."""

import math
import re
from datetime import date

from shred_common.missing import is_missing_word

DAY_S = 86_400
EPOCH = date(2020, 1, 1)  # a recent one, so that a float64 resolves well under a microsecond
SPELLINGS = {
    1.0: "s sec secs second seconds",
    1e-3: "ms msec millis millisecond milliseconds",
    1e-6: "us μs usec micros microsecond microseconds",
    1e-9: "ns nsec nanosecond nanoseconds",
    60.0: "min mins minute minutes",
    3600.0: "h hr hour hours",
    86_400.0: "d day days",
}
SECONDS = {word: seconds for seconds, words in SPELLINGS.items() for word in words.split()}
_TIMESTAMP = re.compile(
    r"""(?:(?P<date>[^:]*[^:\s])[\sT_]+)??
    (?P<first>\d{1,3}):(?P<second>\d\d)(?::(?P<third>\d\d))?(?:[.,](?P<fraction>\d+)|:(?P<ms>\d{3}))?
    \s*(?:(?P<half>[AP])\.?M\.?)?
    \s*(?:Z|[A-Z]{3,4})?\s*(?:(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?""",
    re.VERBOSE | re.IGNORECASE,
)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)")
_MAX_CHARACTERS = 64


def is_timestamp(cell: str) -> bool:
    """Whether the cell holds a time of day, with or without a date and a zone."""
    return _parts(cell) is not None


def unplaced_date(cell: str) -> str | None:
    """A timestamp's date as it is written, if `TimestampReader` can only count on from it."""
    parts = _parts(cell)
    return parts["date"] if parts and _calendar_day(parts["date"]) is None else None


class TimestampReader:
    """Converts one column's timestamps to seconds. Call it on each cell in turn, from the top.

    A date that begins with its year is counted from `EPOCH`. Any other new date counts as the next day.
    Whether 01/02 is in January or in February, and the language of a month's name, then make no difference.
    """

    def __init__(self) -> None:
        self._date: str | None = None
        self._day, self._seconds = 0, 0.0

    def __call__(self, cell: str) -> float:
        if is_missing_word(cell.strip()):
            return math.nan
        if not (parts := _parts(cell)):
            raise ValueError("is not a date and time like those above it. Fix or remove that row.")
        seconds = _seconds(parts)
        if parts["date"] != self._date or (not parts["date"] and seconds < self._seconds - DAY_S / 2):
            day = _calendar_day(parts["date"])
            self._day = self._day + 1 if day is None else day
        self._date, self._seconds = parts["date"], seconds
        zone = 3600 * int(parts["hours"] or 0) + 60 * int(parts["minutes"] or 0)
        return DAY_S * self._day + seconds + (zone if parts["sign"] == "-" else -zone)


def _parts(cell: str) -> re.Match[str] | None:
    text = cell.strip().strip("[]")
    if ":" not in text or len(text) > _MAX_CHARACTERS:
        return None
    parts = _TIMESTAMP.fullmatch(text)
    return parts if parts and (not parts["date"] or re.search(r"\d", parts["date"])) else None


def _calendar_day(text: str | None) -> int | None:
    """The days since `EPOCH` of a date that begins with its year, and otherwise None."""
    match = _YEAR_FIRST.fullmatch(text or "")
    try:
        return (date(*map(int, match.groups())) - EPOCH).days if match else None
    except ValueError:  # a clock that was never set gives 2000-00-00
        return None


def _seconds(parts: re.Match[str]) -> float:
    """The seconds since midnight, before any correction for the zone."""
    first, second = int(parts["first"]), int(parts["second"])
    fraction = float(f"0.{parts['fraction'] or parts['ms'] or 0}")
    if parts["half"]:
        first = first % 12 + 12 * (parts["half"].upper() == "P")
    if parts["third"] or parts["date"] or parts["half"]:
        return 3600 * first + 60 * second + int(parts["third"] or 0) + fraction
    if not parts["fraction"]:
        raise ValueError("may be hours and minutes, or minutes and seconds. Save the time as HH:MM:SS.")
    return 60 * first + second + fraction  # as Excel shortens a time that has milliseconds

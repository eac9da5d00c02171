"""A short cut for the usual device, which prints the same line at every step with only the numbers changed.

It guesses nothing. It learns where each sensor's number stands from what the full decoder made of a run of
such lines, and any line that differs in more than its numbers goes back to that decoder.
"""

import re
from collections.abc import Mapping, Sequence

from shred_bridge.codecs.text.columns import RECENT_LINES

# Only what both JSON and `read_cell` take, and too small to be an instrument's code for an overload.
_NUMBER = re.compile(rb"(?<![\w.])(-?(?:0|[1-9]\d{0,14})(?:\.\d+)?(?:[eE](?:-\d+|\+?[01]?\d))?)")
_SEPARATOR = re.compile(rb"[,;|\t] ?| ")
_LABEL = re.compile(rb'[,;|\t{]? ?(?:[A-Za-z_]\w*|"[A-Za-z_]\w*")[:=] ?')


class RepeatedForm:
    """The text between the numbers of the latest lines, and which of the numbers is each sensor's."""

    def __init__(self) -> None:
        self._example = b""
        self._between: list[bytes] = []
        self._lines = 0  # in a row that have had this form
        self._candidates: dict[str, set[int]] = {}  # the places that have always held each sensor's value
        self._places: dict[str, int] = {}  # once there is no doubt

    def read(self, raw: bytes) -> dict[str, float]:
        """Return the values by sensor name if the line has the known form, and otherwise none."""
        values = {}
        if self._places and (pieces := _NUMBER.split(raw))[::2] == self._between:
            for name, place in self._places.items():
                values[name] = float(pieces[place])
        return values

    def learn(self, raw: bytes, values: Mapping[str, float]) -> None:
        """Note what the full decoder made of a line."""
        self._example, pieces = raw, _NUMBER.split(raw)
        if pieces[::2] != self._between or values.keys() != self._candidates.keys():
            self._between, self._lines = pieces[::2], 0
            places = range(1, len(pieces), 2) if _is_plain(self._between) else ()
            self._candidates = {name: set(places) for name in values}
        self._lines += 1
        for name, candidates in self._candidates.items():
            candidates -= {place for place in candidates if float(pieces[place]) != values[name]}
        # After so many lines, one more of the same form would tell the full decoder nothing new.
        settled = self._lines > RECENT_LINES and all(len(each) == 1 for each in self._candidates.values())
        self._places = {name: min(each) for name, each in self._candidates.items()} if settled else {}

    def warm_cache(self) -> None:
        self.read(self._example)

    def forget(self) -> None:
        self._between, self._places = [], {}


def _is_plain(between: Sequence[bytes]) -> bool:
    """Whether each number is a whole value, and no part of a label, a clock time or a decimal comma."""
    *before, end = between
    if before and all(map(_LABEL.fullmatch, before)):
        return end in (b"", b"}")
    separators = set(before[1:])
    return (
        before[:1] == [end] == [b""] and len(separators) <= 1 and all(map(_SEPARATOR.fullmatch, separators))
    )

"""Which column of an unlabelled row is which sensor, and whether a row can be trusted to say."""

from collections import Counter, deque
from collections.abc import Sequence
from typing import NamedTuple

from shred_bridge.channels import Sensor
from shred_bridge.codecs.text.line_syntax import Row, bare_name, headings
from shred_bridge.codecs.text.value import Cell
from shred_bridge.drop_counter import Unreadable


class Shape(NamedTuple):
    """Ordered so that the likelier carrier of readings is the greater."""

    labelled: bool
    numeric: bool = True
    width: int = 0
    separator: bool = False  # something firmer than a space


class LineShapeTracker:
    """The shape of line that a device has lately been sending, against which a stray one shows."""

    def __init__(self) -> None:
        self._recent: deque[Shape] = deque()
        self.counts: Counter[Shape] = Counter()

    def see(self, shape: Shape) -> None:
        self._recent.append(shape)
        self.counts[shape] += 1
        if len(self._recent) > 32:
            oldest = self._recent.popleft()
            self.counts[oldest] -= 1
            if not self.counts[oldest]:
                del self.counts[oldest]

    def usual(self) -> Shape:
        """Of the shapes that are common, the greatest is the usual one: a line cut short is not."""
        most = max(self.counts.values())
        return max(shape for shape, count in self.counts.items() if 4 * count >= most)


class Header(NamedTuple):
    width: int
    separator: str
    places: dict[str, int]


def positions(sensors: Sequence[Sensor]) -> dict[str, int]:
    """Each sensor's column from 0: its `field`, or else its place in the rig file if that is free."""
    numbered = {sensor.name: sensor.field - 1 for sensor in sensors if isinstance(sensor.field, int)}
    return numbered | {
        sensor.name: place
        for place, sensor in enumerate(sensors)
        if sensor.field is None and place not in numbered.values()
    }


class Columns:
    def __init__(self, sensors: Sequence[Sensor], width: int | None, whole: bool) -> None:
        """`whole`: no line is ever cut short, so the first of a shape is as good as any."""
        self.habit = LineShapeTracker()
        self._whole = whole
        self._labels = {s.name: str(s.field or s.name) for s in sensors if not isinstance(s.field, int)}
        self._numbered = {s.name: s.field - 1 for s in sensors if isinstance(s.field, int)}
        self._places = positions(sensors)
        self._stated = width is not None
        self._width = width or (None if self._numbered else len(sensors))
        self._header: Header | None = None
        self._proposed: Header | None = None
        self._settled = False

    def learn_header(self, text: str) -> bool:
        """Takes the line as the names of the columns, if it has only words and they name our sensors."""
        names, separator = headings(text)
        found = {name: _find(label, names) for name, label in self._labels.items()}
        places = {name: place for name, place in found.items() if place is not None}
        # Words between spaces, or amid good rows, may be mere prose. They must name every sensor, and
        # count only if the very next row matches them.
        if places and separator != " " and not self._settled:
            self._header = Header(len(names), separator, places)
        elif places and len(places) == len(self._labels):
            self._proposed = Header(len(names), separator, places)
        else:
            return False
        return True

    def pick(self, row: Row) -> dict[str, Cell]:
        cells = row.cells
        numeric = all(cells)
        if not any(cells):
            raise Unreadable("text", "it is not a reading")
        if not (numeric or row.separator != " " or self._stated or self._header):
            raise Unreadable("text", "it has words among its numbers. If every line does, set columns")
        places, width = self._layout(row)
        if width and len(cells) > width and row.separator == "\t" and not self._header:
            cells = [cell for word, cell in zip(row.words, cells, strict=True) if word.strip()]  # padding
        trailing = len(cells) - 1 == len(row.trimmed) == width
        if not places:
            raise Unreadable("columns", "it has no labels. Give each sensor's field as a column number")
        if (width and len(cells) != width and not trailing) or len(cells) <= max(places.values()):
            expected = width or f"at least {max(places.values()) + 1}"
            fix = "If every line is so, give each sensor's field as a column number"
            raise Unreadable("columns", f"it has {len(cells)} columns, not {expected}. {fix}")
        picked = {name: cell for name, place in places.items() if (cell := cells[place])}
        if len(picked) < len(places):
            raise Unreadable("text", "it has a word where a number should be")

        if not (self._whole and width):
            shape = Shape(False, numeric, len(cells), row.separator != " ")
            self.habit.see(shape)
            if shape != self.habit.usual():
                raise Unreadable("columns", "it is not shaped like the lines before it")
            if not (width or self._whole or self.habit.counts[shape] > 1):
                return {}  # one row cannot show how wide a whole one is
        self._settled = True
        return picked

    def _layout(self, row: Row) -> tuple[dict[str, int], int | None]:
        proposed, self._proposed = self._proposed, None
        if proposed and (proposed.width, proposed.separator) == (len(row.trimmed), row.separator):
            self._header = proposed
        if self._header:
            return self._header.places | self._numbered, self._header.width
        return self._places, self._width


def _find(label: str, names: list[str]) -> int | None:
    label = bare_name(label)
    for wanted, among in (label, names), (label.casefold(), [name.casefold() for name in names]):
        if among.count(wanted) == 1:
            return among.index(wanted)
    return None

"""Map the columns of an unlabelled row to sensors, and reject rows that do not fit."""

from collections import Counter, deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from shred_bridge.channels import Sensor
from shred_bridge.codecs.text.line_syntax import Row, bare_name, headings
from shred_bridge.codecs.text.value import Cell
from shred_bridge.drop_counter import Unreadable

RECENT_LINES = 32


class Shape(NamedTuple):
    """The form of a line. Shapes compare so that the greater is the likelier to carry readings."""

    labelled: bool
    numeric: bool = True
    width: int = 0
    separator: bool = False  # the columns are separated by something other than spaces


def usual_shape(counts: Mapping[Shape, int]) -> Shape:
    """Choose the shape of line that carries a device's readings, given how often each was seen.

    It is the greatest of those at least a quarter as frequent as the commonest. So banners lose for being
    rare, and lines that were cut short lose for being narrow.
    """
    most = max(counts.values())
    return max(shape for shape, count in counts.items() if 4 * count >= most)


class LineShapeTracker:
    """Counts the shapes of a device's recent lines, so that a stray line can be recognised."""

    def __init__(self) -> None:
        self._recent: deque[Shape] = deque()
        self.counts: Counter[Shape] = Counter()

    def add(self, shape: Shape) -> None:
        self._recent.append(shape)
        self.counts[shape] += 1
        if len(self._recent) > RECENT_LINES:
            oldest = self._recent.popleft()
            self.counts[oldest] -= 1
            if not self.counts[oldest]:
                del self.counts[oldest]


class Header(NamedTuple):
    """What a header line says: the number of columns, their separator, and each sensor's column from 0."""

    width: int
    separator: str
    places: dict[str, int]


def positions(sensors: Sequence[Sensor]) -> dict[str, int]:
    """Return each sensor's column from 0: its `field`, or else its place in the rig file if that is free."""
    numbered = {sensor.name: sensor.field - 1 for sensor in sensors if isinstance(sensor.field, int)}
    return numbered | {
        sensor.name: place
        for place, sensor in enumerate(sensors)
        if sensor.field is None and place not in numbered.values()
    }


class Columns:
    """Picks each sensor's value from a row, by a header if the device printed one, or else by position.

    Args:
        sensors: The sensors that the rows carry, in the rig file's order.
        width: The number of columns, if the rig file gives it.
        never_cut: Lines always arrive complete, so the first of a shape can be trusted.
    """

    def __init__(self, sensors: Sequence[Sensor], width: int | None, never_cut: bool) -> None:
        self.shapes = LineShapeTracker()
        self._never_cut = never_cut
        self._labels = {s.name: str(s.field or s.name) for s in sensors if not isinstance(s.field, int)}
        self._numbered = {s.name: s.field - 1 for s in sensors if isinstance(s.field, int)}
        self._places = positions(sensors)
        self._stated_width = width
        self._width = width or (None if self._numbered else len(sensors))
        self._header: Header | None = None
        self._proposed: Header | None = None  # a doubtful header, which the next row must confirm
        self._settled = False  # a row has been accepted

    def learn_header(self, text: str) -> bool:
        """Take a line as the header if it has only words and they name our sensors. Return whether it did."""
        names, separator = headings(text)
        found = {name: _find_column(label, names) for name, label in self._labels.items()}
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
        """Return each sensor's value. Raises `Unreadable` if the row does not fit."""
        stated_width = self._header.width if self._header else self._stated_width
        if stated_width and len(row.cells) > stated_width and not self._proposed:
            row = row.narrowed(stated_width)
        cells = row.cells
        numeric = all(cells)
        if not any(cells):
            raise Unreadable("text", "it is not a reading")
        if not (numeric or row.separator != " " or stated_width):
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

        if not (self._never_cut and width):
            shape = Shape(False, numeric, len(cells), row.separator != " ")
            self.shapes.add(shape)
            if shape != usual_shape(self.shapes.counts):
                raise Unreadable("columns", "it is not shaped like the lines before it")
            if not (width or self._never_cut or self.shapes.counts[shape] > 1):
                return {}  # one row cannot show how wide a whole one is
        self._settled = True
        return picked

    def _layout(self, row: Row) -> tuple[dict[str, int], int | None]:
        """Return each sensor's column and the expected width, after settling any proposed header."""
        proposed, self._proposed = self._proposed, None
        if proposed and (proposed.width, proposed.separator) == (len(row.trimmed), row.separator):
            self._header = proposed
        if self._header:
            return self._header.places | self._numbered, self._header.width
        return self._places, self._width


def _find_column(label: str, names: list[str]) -> int | None:
    """Return the one column that has this name: exactly, or failing that in any case."""
    label = bare_name(label)
    for wanted, among in (label, names), (label.casefold(), [name.casefold() for name in names]):
        if among.count(wanted) == 1:
            return among.index(wanted)
    return None

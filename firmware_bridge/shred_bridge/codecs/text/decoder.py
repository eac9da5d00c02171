"""Turn the text of one port or one topic into raw values by sensor name."""

import math
from collections import defaultdict
from collections.abc import Sequence

from shred_bridge.channels import Sensor, TextAddress
from shred_bridge.codecs.text import line_syntax
from shred_bridge.codecs.text.columns import Columns, Shape
from shred_bridge.codecs.text.devices import SenderHistory, identity, matches
from shred_bridge.codecs.text.json_object import is_json_object, read_json_object
from shred_bridge.codecs.text.repeated_form import RepeatedForm
from shred_bridge.codecs.text.value import MISSING, WORDS, Cell
from shred_bridge.drop_counter import DropCounter, Unreadable, excerpt
from shred_common.errors import suggest

LABELLED = Shape(labelled=True)


class TextDecoder:
    """Decodes lines or payloads, and learns the device's header, line shape and units as it goes.

    Args:
        sensors: The sensors that this text carries.
        drops: Counts what cannot be read.
        never_cut: Messages always arrive complete, as over MQTT or in lockstep.
        width: The number of columns in a row, if the rig file gives it.
        prefix: Lines that do not start with this are ignored.

    Attributes:
        labelled: Whether the last line that gave values named them.
    """

    def __init__(
        self,
        sensors: Sequence[Sensor],
        drops: DropCounter,
        never_cut: bool,
        width: int | None = None,
        prefix: str = "",
    ) -> None:
        self._labels = {
            sensor.name: str(sensor.field or sensor.name)
            for sensor in sensors
            if not isinstance(sensor.field, int)
        }
        self._columns = Columns(sensors, width, never_cut)
        self._prefix = prefix
        self._drops = drops
        self._units = {sensor.name: sensor.unit for sensor in sensors if sensor.unit}
        self._heard = False  # once one of our labels has been seen, other lines are no cause for warning
        self._where = {
            sensor.name: sensor.address.where
            for sensor in sensors
            if isinstance(sensor.address, TextAddress) and sensor.address.where
        }
        self._unmatched = dict(self._where)  # those that no message has satisfied yet
        self._senders: defaultdict[str, SenderHistory] = defaultdict(SenderHistory)
        self._analogue: set[str] = set()  # the sensors that have given a value other than 0 and 1
        self._form = RepeatedForm()
        self.labelled = False

    def read(self, raw: bytes) -> dict[str, float]:
        """Return the values in a line or payload, with NaN for any that it marks as missing."""
        if values := self._form.read(raw):
            if not self._analogue.issuperset(values):
                self._analogue.update(name for name, value in values.items() if value not in (0, 1))
            return values
        try:
            values = self._values(raw)
        except Unreadable as problem:
            self._drops.add(problem.kind, f"{excerpt(raw)}: {problem}")
        # With a prefix, a `where` or a sender's id, a number may decide whether a line is ours.
        if values and not (self._prefix or self._where or self._senders):
            self._form.learn(raw, values)
        else:
            self._form.forget()
        return values

    def warm_cache(self) -> None:
        self._form.warm_cache()

    def read_stale(self, raw: bytes) -> bool:
        """Learn the layout from a line that may be old or cut short. Return whether it had values."""
        self._form.forget()
        try:
            return bool(self._values(raw))
        except Unreadable:
            return False

    def _values(self, raw: bytes) -> dict[str, float]:
        values = {}
        for name, cell in self._cells(line_syntax.decode(raw)).items():
            if cell.value not in (0, 1):
                if not math.isnan(cell.value):
                    self._analogue.add(name)
            elif cell.is_switch and name in self._analogue:
                self._drops.add("text", f"the word {cell.text} for {name}, which otherwise gives numbers")
                continue
            values[name] = self._in_usual_unit(name, cell)
        return values

    def _cells(self, text: str) -> dict[str, Cell]:
        if self._prefix:
            if not text.startswith(self._prefix):
                return {}
            text = text.removeprefix(self._prefix).lstrip(" ")
        if is_json_object(text):
            return self._by_label(read_json_object(text))
        if not line_syntax.is_clean(text):
            if self._columns.learn_header(text):
                return {}
            raise Unreadable("text", "it is noise or a remark")
        line = line_syntax.parse(text)
        if isinstance(line, dict):
            return self._by_label(line)
        if not all(line.cells):
            if self._columns.learn_header(text):
                return {}
            if pairs := self._as_pairs(line):
                return self._by_label(pairs)
        cells, self.labelled = self._columns.pick(line), False
        return self._from_own_device(cells, line.fields) if self._where else cells

    def _as_pairs(self, row: line_syntax.Row) -> line_syntax.Labelled:
        """Read `a 0.25 b -0.5` as labelled values. It must name every sensor, or it could be prose."""
        labels, values = [word.strip() for word in row.words[::2]], row.cells[1::2]
        if len(set(labels)) == len(labels) == len(values) and all(values) and not any(row.cells[::2]):
            pairs = {label: value or MISSING for label, value in zip(labels, values, strict=True)}
            if self._labels and all(label in pairs for label in self._labels.values()):
                return pairs
        return {}

    def _by_label(self, line: line_syntax.Labelled) -> dict[str, Cell]:
        cells = {
            name: cell
            for name, label in self._labels.items()
            if (cell := line.get(label) or line.get(line_syntax.bare_name(label)))
        }
        if cells:
            self._heard = self.labelled = True
            cells = self._unmixed(self._from_own_device(cells, line), line)
        for name in [name for name, cell in cells.items() if cell.unit == WORDS]:
            self._drops.add("text", f"a value of {name} that is not a number with a known unit")
            del cells[name]
        if not all(math.isnan(cell.value) or cell.is_switch for cell in cells.values()):
            self._columns.shapes.add(LABELLED)
        elif line and not self._heard:
            wanted = next(iter(self._labels.values()), None)
            if wanted is None:
                raise Unreadable("labels", "it has labels, and the rig file gives column numbers")
            if self._drops.counts["labels"] % 256:  # a suggestion is slow to find, and seldom logged
                raise Unreadable("labels", f'it has no "{wanted}"')
            labels = [label for label in list(line)[:50] if label.isprintable()]
            raise Unreadable("labels", f'it has no "{wanted}". {suggest(wanted, labels)} Set field to it')
        return cells

    def _from_own_device(self, cells: dict[str, Cell], fields: line_syntax.Labelled) -> dict[str, Cell]:
        """Keep the values of the sensors whose `where` this message satisfies."""
        if not self._where:
            return cells
        ours = {name: cell for name, cell in cells.items() if matches(self._where.get(name, ()), fields)}
        for name in ours:
            self._unmatched.pop(name, None)
        if not ours and (unheard := [name for name in cells if name in self._unmatched]):
            raise Unreadable("other device", f"no message so far has matched the where of {unheard[0]}")
        return ours

    def _unmixed(self, cells: dict[str, Cell], fields: line_syntax.Labelled) -> dict[str, Cell]:
        """Leave out the sensors for which several devices are giving values in turn."""
        if sender := identity(fields, self._labels.values()):
            for name in list(cells):
                if labels := self._senders[name].add(sender):
                    fix = f"Choose one, with where = {{ {labels[0]} = ... }}"
                    self._drops.add("mixed devices", f"a value of {name}, which several devices send. {fix}")
                    del cells[name]
        return cells

    def _in_usual_unit(self, name: str, cell: Cell) -> float:
        """Return NaN if the unit changed: a meter that goes from V to mV would seem to jump 1000-fold."""
        if not cell.unit or cell.unit == (usual := self._units.setdefault(name, cell.unit)):
            return cell.value
        self._drops.add("unit", f"{name} in {cell.unit!r}, not {usual!r}. Fix the meter's range")
        return math.nan

"""Logs in long format, in which each row holds a time, the name of a channel, and one value."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property

from shred_common.errors import InputError, suggest
from shred_data.tables.column_names import EPISODE_COLUMNS, normalise_name
from shred_data.tables.header import Header, Row, is_value, is_word
from shred_data.tables.merged_source import Channel, MergedSource
from shred_data.tables.table import LogTable
from shred_data.tables.text_source import TextSource
from shred_data.tables.time_column import TimeColumn

VALUE_COLUMNS = ("value", "val", "reading", "payload", "state")  # best first
UNIT_COLUMNS = ("unit", "units", "unit of measurement")
REMARK_COLUMNS = ("quality", "status", "note", "notes", "comment")  # which may vary within a channel
HOME_ASSISTANT_COLUMNS = ("entity_id", "state", "last_changed")
SWITCH_STATES = {"on": "1", "off": "0"}
_DEVICE_NUMBER = re.compile(r"(?:.* )?(?:id|device|node|channel|address|instance)")


def pivot_long_format(table: LogTable, wanted: Sequence[str]) -> LogTable | None:
    """Make a log with a column for each wanted channel, or None if no row is named for any of them.

    A channel is NAME, DEVICE.NAME for the rows that have both, or NAME.COLUMN for another column of values.

    Raises:
        InputError: A channel is absent, has rows from several devices, or has no clear column of values.
    """
    log = _LongLog(table)
    found = {name: log.find(name) for name in wanted}
    if not any(lines for lines, _ in found.values()):
        return None
    if not set(VALUE_COLUMNS) & set(log.names) and not TimeColumn.by_name(table, log.label_columns):
        return None  # it only happens to hold such a word
    if absent := next((name for name, (lines, _) in found.items() if not lines), None):
        raise InputError(
            f'{table.label}: has no rows named "{absent}". {suggest(absent, log.lines_by_label)}'
        )
    channels = {name: log.channel(name, sorted(lines), column) for name, (lines, column) in found.items()}
    return MergedSource.table(table.label, channels, changes_only=all(map(table.has, HOME_ASSISTANT_COLUMNS)))


class _LongLog:
    """A table's cells, and which rows have each label."""

    def __init__(self, table: LogTable) -> None:
        self.table = table
        self.names = list(map(normalise_name, table.names))
        self._cells: dict[int, dict[int, str]] = {}
        self.label_columns = [column for column in range(len(self.names)) if self._holds_labels(column)]
        self.lines_by_label: defaultdict[str, set[int]] = defaultdict(set)
        for column in self.label_columns:
            for line, cell in self.cells(column).items():
                if cell and cell != table.names[column]:
                    self.lines_by_label[cell].add(line)

    def cells(self, column: int) -> dict[int, str]:
        if column not in self._cells:
            end = self.table.source.header.end
            self._cells[column] = {
                line: cell for line, cell in self.table.texts(column).items() if line > end
            }
        return self._cells[column]

    def find(self, name: str) -> tuple[set[int], int | None]:
        """The lines of a channel, and its column of values if the name gives one."""
        first, _, last = name.rpartition(".")
        if name in self.lines_by_label or first not in self.lines_by_label:
            return self.lines_by_label.get(name, set()), None
        if last in self.lines_by_label:
            return self.lines_by_label[first] & self.lines_by_label[last], None
        return (
            (self.lines_by_label[first], self.table.column(last)) if self.table.has(last) else (set(), None)
        )

    def channel(self, name: str, lines: list[int], value_column: int | None) -> Channel:
        """One channel as a table of its own: the columns that may hold its time, then its values."""
        table, header = self.table, self.table.source.header
        value = self._value_column if value_column is None else value_column
        unit = self._check_one_device(name, lines) or table.unit(value)
        kept = [column for column in range(len(self.names)) if column not in (value, *self.label_columns)]

        def rows() -> Iterator[Row]:
            others, values = list(map(self.cells, kept)), self.cells(value)
            for line in lines:
                if line not in values:
                    raise InputError(f"{table.label}: {table.row(line)} is cut short. Fix or remove it.")
                cell = SWITCH_STATES.get(values[line].lower(), values[line])
                yield Row(line, [*(cells.get(line, "") for cells in others), cell])

        own = Header([*(header.names[i] for i in kept), name], [*(header.units[i] for i in kept), unit], 0, 0)
        return Channel(TextSource.table(f'{table.label}, "{name}"', own, rows, table.source), len(kept))

    def _holds_labels(self, column: int) -> bool:
        name, cells = self.names[column], self.table.source.first_cells(column)
        if name in (*VALUE_COLUMNS, *EPISODE_COLUMNS):
            return False
        is_device = bool(_DEVICE_NUMBER.fullmatch(name)) and 2 * len(set(cells)) <= len(cells)
        return is_device or 2 * sum(map(is_word, cells)) > len(cells)

    @cached_property
    def _value_column(self) -> int:
        if named := next((name for name in VALUE_COLUMNS if name in self.names), None):
            return self.names.index(named)
        time = TimeColumn.by_name(self.table, self.label_columns)
        numeric = [
            column
            for column, name in enumerate(self.names)
            if column not in (*self.label_columns, time and time.column)
            and name not in ("", *EPISODE_COLUMNS)
            and any(map(is_value, self.table.source.first_cells(column)))
        ]
        if len(numeric) != 1:
            raise InputError(
                f"{self.table.label}: names a channel in each row, but it is unclear which column holds the "
                'values. Name that column "value", or ask for each channel as NAME.COLUMN.'
            )
        return numeric[0]

    def _check_one_device(self, name: str, lines: list[int]) -> str:
        """Refuse rows that differ in another label, and return the unit that they state, if any."""
        unit = ""
        for column in self.label_columns:
            labels = list(dict.fromkeys(filter(None, map(self.cells(column).get, lines))))
            is_unit = self.names[column] in UNIT_COLUMNS
            if len(labels) > 1 and self.names[column] not in REMARK_COLUMNS:
                fix = "Convert them to one." if is_unit else f'Choose one, as in "{labels[0]}.{name}".'
                raise InputError(
                    f'{self.table.label}: the rows of "{name}" have both {labels[0]} and {labels[1]} in '
                    f'"{self.table.names[column]}". {fix}'
                )
            if is_unit and labels:
                unit = labels[0]
        return unit

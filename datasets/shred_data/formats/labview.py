"""LabVIEW measurement files (.lvm): a header of tags, then segments that may each have a header too."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from shred_common.errors import InputError
from shred_data.formats.csv import TextFile
from shred_data.tables.column_names import normalise_name, unit_of
from shred_data.tables.header import Header, Row
from shred_data.tables.merged_source import Channel, MergedSource
from shred_data.tables.numbers import is_number, read_number
from shred_data.tables.table import LogTable
from shred_data.tables.text_source import TextSource
from shred_data.tables.timestamps import TimestampReader, is_timestamp

SIGNATURE = "LabVIEW Measurement"
TIME = "X_Value"
UNTIMED_DELTA_X = 1.0  # what LabVIEW writes for values that came with no timing


@dataclass
class _Segment:
    """What the headers say of the rows that follow. Each tag has a cell above each column."""

    tags: dict[str, list[str]] = field(default_factory=dict)
    line: int = 0  # of the column names

    @property
    def names(self) -> list[str]:
        names = self.tags.get(TIME, [])
        return names[:-1] if names[-1:] == ["Comment"] else names

    def text(self, tag: str, column: int) -> str:
        return "".join(self.tags.get(tag, [])[column : column + 1])

    def number(self, tag: str, column: int) -> float | None:
        cell = self.text(tag, column)
        return read_number(cell) if is_number(cell) else None


def read_measurement(file: TextFile) -> LogTable | None:
    """Read a file with one X column, one for each channel, or none, in which case Delta_X gives the time."""
    if not file.head or not file.head[0][1].startswith(SIGNATURE):
        return None
    segment, _ = next(_data_rows(file), (_Segment(), None))
    if len(segment.names) < 2:
        return None
    starts = [column for column, name in enumerate(segment.names) if name == TIME]
    tables = [
        _table(file, segment, *ends) for ends in zip(starts, [*starts[1:], len(segment.names)], strict=True)
    ]
    if len(tables) == 1:
        return tables[0]
    channels = {name: Channel(table, i) for table in tables for i, name in enumerate(table.names) if i}
    if len(channels) < len(segment.names) - len(starts):
        raise InputError(f"{file.path}: line {segment.line} gives two channels one name. Rename one.")
    return MergedSource.table(str(file.path), channels)


def _table(file: TextFile, first: _Segment, start: int, stop: int) -> LogTable:
    """The columns from one X_Value up to the next."""
    names = first.names[start:stop]
    if (dimension := first.text("X_Dimension", start + 1) or "Time") != "Time":
        raise InputError(f"{file.path}: its X_Dimension is {dimension}. Give a log of values against time.")
    wanted = set(map(normalise_name, file.wanted))
    for column in range(start + 2, stop):
        own, stated = first.number("Delta_X", column), first.number("Delta_X", start + 1)
        if (
            own != stated
            and first.number("Samples", column) != 1
            and normalise_name(first.names[column]) in wanted
        ):
            raise InputError(
                f'{file.path}: "{first.names[column]}" has another Delta_X than "{names[1]}", so its rows '
                "are at other times. Save the file with one X column for each channel."
            )
    units = [unit_of(name) or first.text("Y_Unit_Label", start + i) for i, name in enumerate(names)]
    rows = partial(_timed_rows, file, start, stop)
    times = [row.cells[0] for row, _ in zip(rows(), range(2), strict=False)]
    is_count = all(map(is_number, times)) and list(map(read_number, times)) == [0, UNTIMED_DELTA_X]
    header = Header(names, ["" if is_count else "s", *units[1:]], first.line, 0, 0 if all(times) else None)
    return TextSource.table(str(file.path), header, rows)


def _timed_rows(file: TextFile, start: int, stop: int) -> Iterator[Row]:
    """Yield each row with its time. A segment whose X starts again is placed by its own date and time."""
    clock, current = TimestampReader(), None
    index, offset, time, origin = 0, 0.0, None, None
    for segment, row in _data_rows(file):
        if not any(cells := row.cells[start:stop]):
            continue
        index = index + 1 if segment is current else 0
        x = read_number(cells[0]) if is_number(cells[0]) else None
        if not cells[0]:
            x = _stated_x(segment, start + 1, index)
        if segment is not current and x is not None:
            stamp = f"{segment.text('Date', start + 1)} {segment.text('Time', start + 1)}"
            if is_timestamp(stamp):
                origin = clock(stamp) - x if origin is None else origin
                if time is not None and x + offset <= time:
                    offset = clock(stamp) - origin - x
        current = segment
        if x is not None:
            cells[0] = f"{(time := x + offset):.16e}"
        yield Row(row.line, cells, row.complete)


def _stated_x(segment: _Segment, column: int, index: int) -> float | None:
    """The X of a segment's row from its header, or None if that was written for one value at a time."""
    delta = segment.number("Delta_X", column)
    if not delta or (segment.number("Samples", column) == 1 and segment.text("Multi_Headings", 1) != "Yes"):
        return None
    return (segment.number("X0", column) or 0.0) + index * delta


def _data_rows(file: TextFile) -> Iterator[tuple[_Segment, Row]]:
    """Yield each row of values, with a decimal point, and the segment that it is in."""
    head = "".join(text for _, text in file.head[:8])
    separator = next((mark for mark in "\t,;" if f"Separator{mark}" in head.replace("_Separator", "")), "\t")
    segment, in_header, in_special, names = _Segment(), True, False, None
    for line, text in file.lines():
        cells = [cell.strip() for cell in text.split(separator)]
        tag = cells[0]
        if in_special or tag == "***Start_Special***":
            in_special = tag != "***End_Special***"
        elif tag[:1].isalpha() or tag.startswith("***"):
            if not in_header:
                segment, in_header = _Segment(dict(segment.tags), segment.line), True
            segment.tags[tag] = cells[: Row(line, cells).width]
            segment.line = line if tag == TIME else segment.line
        elif any(cells) and segment.names:
            if segment.names != (names := names or segment.names):
                raise InputError(
                    f"{file.path}: line {segment.line} names other channels than the segments before it. "
                    "Save each set of channels in a file of its own."
                )
            in_header = False
            yield segment, Row(line, [cell.replace(",", ".") for cell in cells], text.endswith("\n"))

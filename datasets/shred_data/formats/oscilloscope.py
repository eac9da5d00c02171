"""The CSV files of oscilloscopes that keep their time, or their channels' names, outside a plain table.

The others need no reader of their own. Keysight's, PicoScope's and newer Tektronix files are plain tables.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

from shred_common.errors import InputError
from shred_data.formats.csv import TextFile
from shred_data.tables.column_names import unit_of
from shred_data.tables.header import Header, Row
from shred_data.tables.numbers import is_number, read_number
from shred_data.tables.table import LogTable
from shred_data.tables.text_source import TextSource

_SETTING = re.compile(r"(t0|tInc) *= *(.*)")


def read_rigol_sequence(file: TextFile) -> LogTable | None:
    """`X,CH1,CH2,Start,Increment` above `Sequence,Volt,Volt,-0.06,0.002`. X counts the samples."""
    pairs = pairwise(filter(_cells, file.head_rows))
    if not (
        top := next((pair for pair in pairs if {"x", "start", "increment"} <= set(_titles(pair[0]))), None)
    ):
        return None
    first, second = top
    if (titles := _titles(first))[0] != "x" or is_number(second.cells[0]):
        return None
    names, units = _cells(first)[: titles.index("start")], _cells(second) + [""] * len(titles)
    increment_s = _increment(file, second, units[titles.index("increment")])

    def rows() -> Iterator[Row]:
        for row in _below(file, second):
            count, *values = row.cells
            time = f"{read_number(count) * increment_s:.16e}" if is_number(count) else count
            yield row._replace(cells=[time, *values])

    return _table(file, first, names, units[1 : len(names)], rows)


def read_rigol_increment(file: TextFile) -> LogTable | None:
    """`CH1V,CH2V,t0 = -0.06,tInc = 0.002`, with no column for the time."""
    cells = _cells(file.head_rows[0]) if file.head_rows else []
    settings = {match[1]: match[2] for match in map(_SETTING.fullmatch, cells) if match}
    names = [cell for cell in cells if not _SETTING.fullmatch(cell)]
    if "tInc" not in settings or not all(name.upper().startswith(("CH", "MATH")) for name in names):
        return None
    first = file.head_rows[0]
    increment_s = _increment(file, first, settings["tInc"].removesuffix("s"))

    def rows() -> Iterator[Row]:
        for index, row in enumerate(_below(file, first)):
            yield row._replace(cells=[f"{index * increment_s:.16e}", *row.cells])

    return _table(file, first, ["Time", *names], list(map(unit_of, names)), rows)


def read_tektronix(file: TextFile) -> LogTable | None:
    """Three columns of settings, from `Record Length` down, beside the time and values of each channel."""
    cells = _cells(file.head_rows[0]) if file.head_rows else []
    starts = [
        i
        for i, cell in enumerate(cells)
        if cell == "Record Length" and is_number("".join(cells[i + 4 :][:1]))
    ]
    if not starts:
        return None
    settings = [
        {row.cells[i].strip(): row.cells[i + 1].strip() for row in file.head_rows if len(row.cells) > i + 1}
        for i in starts
    ]

    def rows() -> Iterator[Row]:
        for row in filter(_cells, file.rows()):
            times = [cell.strip() for start in starts for cell in row.cells[start + 3 : start + 4]]
            if len(set(times)) > 1:
                raise InputError(f"{file.path}: line {row.line} has two times. Save each channel by itself.")
            values = [cell for start in starts for cell in row.cells[start + 4 : start + 5]]
            yield row._replace(cells=[*times[:1], *values])

    names = [each.get("Source", f"CH{number}") for number, each in enumerate(settings, 1)]
    units = [each.get("Vertical Units", "") for each in settings]
    return _table(file, file.head_rows[0], ["Time", *names], units, rows)


def read_siglent(file: TextFile) -> LogTable | None:
    """Settings that include `Source,CH1,CH2`, and then `Second,Value,Value` above the values."""
    tagged = {cells[0]: row for row in file.head_rows if (cells := _cells(row))}
    if "Source" not in tagged or "Second" not in tagged:
        return None
    names, units = _cells(tagged["Source"])[1:], _cells(tagged["Second"])[1:]
    if len(names) != len(units):
        return None
    units = ["" if unit == "Value" else unit for unit in units]
    return _table(file, tagged["Source"], ["Second", *names], units, lambda: _below(file, tagged["Second"]))


def _table(
    file: TextFile, top: Row, names: list[str], units: Sequence[str], rows: Callable[[], Iterator[Row]]
) -> LogTable:
    """A log whose first column is the time in seconds. `units` are those of the other columns."""
    return TextSource.table(str(file.path), Header(names, ["s", *units], top.line, 0, time=0), rows)


def _increment(file: TextFile, row: Row, cell: str) -> float:
    if not is_number(cell) or read_number(cell) <= 0:
        raise InputError(f"{file.path}: line {row.line} gives no time between samples. Save the file again.")
    return read_number(cell)


def _below(file: TextFile, top: Row) -> Iterator[Row]:
    return (row for row in file.rows() if row.line > top.line and row.width)


def _titles(row: Row) -> list[str]:
    return [cell.lower() for cell in _cells(row)]


def _cells(row: Row) -> list[str]:
    return [cell.strip() for cell in row.cells[: row.width]]

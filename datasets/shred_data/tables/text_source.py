"""Rows of cells, from a text file or a worksheet, as numbers."""

import logging
import math
from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from shred_common.arrays import Float64
from shred_common.errors import InputError
from shred_data.tables.header import Header, Row, is_value
from shred_data.tables.numbers import decimal_marks, is_missing, is_number, is_text, read_number
from shred_data.tables.table import LineNumbers, check_size
from shred_data.tables.timestamps import StampReader, is_stamp

SUMMARIES = ("total", "totals", "sum", "summe", "average", "mean")

Reader = Callable[[str], float]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TextSource:
    label: str
    noun: str  # what its rows are called
    heading: Header
    head: Sequence[Row]
    rows: Callable[[], Iterator[Row]]
    expects_comma: bool = False  # as the decimal mark

    def texts(self, column: int) -> dict[int, str]:
        return {row.line: row.cells[column].strip() for row in self.rows() if column < len(row.cells)}

    def is_dated(self, column: int) -> bool:
        cells = self._sample(column)
        return 2 * sum(map(is_stamp, cells)) > len(cells)

    def read(self, columns: Sequence[int], clock: int | None, tag: int | None) -> tuple[Float64, LineNumbers]:
        readers = [(column, self._reader(column, clock, tag)) for column in columns]
        values, lines = array("d"), array("q")
        used = sum(bool(name or self._sample(index)) for index, name in enumerate(self.heading.names))
        # With nothing but readings in a file, a row of empty cells is a step at which all were missing.
        for line, cells in self._body(keep_empty=len(columns) >= used):
            lines.append(line)
            try:
                for column, reader in readers:
                    values.append(reader(cells[column]))
            except ValueError as error:
                name, cell = self.heading.names[column], cells[column].strip()[:40]
                raise InputError(f'{self._at(line)}, column "{name}": "{cell}" {error}') from error
            check_size(self.label, len(values))
        return np.frombuffer(values).reshape(len(lines), len(columns)), np.frombuffer(lines, np.int64)

    def _reader(self, column: int, clock: int | None, tag: int | None) -> Reader:
        if column == tag:
            seen: dict[str, float] = {"": math.nan}
            return lambda cell: seen.setdefault(cell.strip(), len(seen))
        if column == clock and self.is_dated(column):
            return StampReader()
        # The rest of a column, or else of the file, shows what the mark in 1,234 or 1.234 is.
        trusted = decimal_marks(self._sample(column)) or self._marks
        return partial(read_number, doubted="".join({".", ","} - trusted))

    @cached_property
    def _marks(self) -> set[str]:
        marks = decimal_marks(cell for row in self._first_rows for cell in row.cells)
        if len(marks) > 1:
            return set()
        return marks or {".", *"," * self.expects_comma}

    def _body(self, keep_empty: bool) -> Iterator[tuple[int, list[str]]]:
        names, width = self.heading.names, len(self.heading.names)
        least = next((n for n in range(width, 0, -1) if any(map(is_value, self._sample(n - 1)))), width)
        blank: list[int] = []
        footer: Row | None = None
        for row in self.rows():
            line, cells = row.line, row.cells
            if line <= self.heading.end or row.is_comment:
                continue
            if not any(map(str.strip, cells)):
                if keep_empty and not footer and len(cells) >= width > 1:
                    yield line, cells
                elif width == 1:
                    blank.append(line)
                continue
            if self._is_prose(cells):
                if self._repeats_heading(row):
                    continue
                if footer or len(cells) < least or not self._is_all_missing(cells):
                    footer = footer or row
                    continue
            if footer:
                raise InputError(
                    f'{self._at(footer.line)} holds text among the numbers: "{_excerpt(footer)}". '
                    "Remove it, or begin it with #."
                )
            if len(cells) < least and not row.whole:
                log.warning("%s is cut short, and is left out.", self._at(line))
            elif len(cells) < least or (len(cells) > width and row.width > width):
                raise InputError(
                    f"{self._at(line)} has {len(cells)} cells, but there are {len(names)} columns. "
                    f"Fix or remove that {self.noun}."
                )
            else:
                yield from ((each, [""]) for each in blank)
                blank.clear()
                yield line, cells + [""] * (width - len(cells))
        if footer:
            log.warning("%s and all after it are no steps, and are left out.", self._at(footer.line))

    def _is_prose(self, cells: list[str]) -> bool:
        """It has no value, and has text where values belong. Or it sums up the rows above."""
        if _is_summary(cells):
            return True
        if any(is_number(cell) or is_stamp(cell) for cell in cells):
            return False
        return any(is_text(cell) and index not in self._worded for index, cell in enumerate(cells))

    def _is_all_missing(self, cells: list[str]) -> bool:
        """Whether the row is a step at which every sensor failed, such as `ERR,ERR`."""
        if _is_summary(cells):
            return False
        return all(is_missing(cell) or index in self._worded for index, cell in enumerate(cells))

    def _repeats_heading(self, row: Row) -> bool:
        """As in logs that were joined end to end."""
        cells = [row.cells[0].lstrip("\ufeff"), *row.cells[1:]]
        return any(cells == each.cells for each in self.head if each.line <= self.heading.end)

    @cached_property
    def _worded(self) -> set[int]:
        samples = map(self._sample, range(len(self.heading.names)))
        return {index for index, cells in enumerate(samples) if cells and not any(map(is_value, cells))}

    @cached_property
    def _first_rows(self) -> list[Row]:
        return [row for row in self.head if row.line > self.heading.end and not row.is_comment]

    def _sample(self, column: int) -> list[str]:
        return [cell for row in self._first_rows for cell in row.cells[column : column + 1] if cell.strip()]

    def _at(self, line: int) -> str:
        return f"{self.label}: {self.noun} {line}"


def _is_summary(cells: list[str]) -> bool:
    return cells[0].strip(" :").lower() in SUMMARIES


def _excerpt(row: Row) -> str:
    return " ".join(filter(None, map(str.strip, row.cells)))[:40]

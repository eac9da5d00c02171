"""The source for logs whose cells are text, as in CSV files and worksheets."""

import logging
import math
from array import array
from collections.abc import Callable, Iterator, Sequence
from collections.abc import Set as AbstractSet
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice

import numpy as np

from shred_common.arrays import Float64
from shred_common.errors import InputError
from shred_data.tables.header import HEAD_ROWS, Header, Row, is_value
from shred_data.tables.numbers import decimal_marks, is_missing, is_number, is_text, read_number
from shred_data.tables.table import LineNumbers, LogTable, Source, check_size
from shred_data.tables.timestamps import TimestampReader, is_timestamp

SUMMARY_WORDS = ("total", "totals", "sum", "summe", "average", "mean")

CellParser = Callable[[str], float]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TextSource:
    """Parses rows of text cells as numbers, skipping comments, repeated headers and a footer."""

    label: str
    row_word: str  # "line" or "row"
    header: Header
    head: Sequence[Row]  # the first rows, which show what each column holds
    rows: Callable[[], Iterator[Row]]  # yields every row, from the top of the file
    usual_marks: AbstractSet[str] = frozenset(".")  # the decimal marks to trust if the rows show none

    @classmethod
    def table(
        cls, label: str, header: Header, rows: Callable[[], Iterator[Row]], origin: Source | None = None
    ) -> LogTable:
        """Make a `LogTable` of rows that a reader has parted from their header, or taken from `origin`."""
        source = cls(
            label, origin.row_word if origin else "line", header, list(islice(rows(), HEAD_ROWS)), rows
        )
        return LogTable(
            replace(source, usual_marks=origin._decimal_marks) if isinstance(origin, cls) else source
        )

    def first_cells(self, column: int) -> list[str]:
        return [cell for row in self._first_rows for cell in row.cells[column : column + 1] if cell.strip()]

    def texts(self, column: int) -> dict[int, str]:
        return {row.line: row.cells[column].strip() for row in self.rows() if column < len(row.cells)}

    def has_timestamps(self, column: int) -> bool:
        cells = self.first_cells(column)
        return 2 * sum(map(is_timestamp, cells)) > len(cells)

    def read(
        self, columns: Sequence[int], time_column: int | None, episode_column: int | None
    ) -> tuple[Float64, LineNumbers]:
        parsers = [(column, self._parser(column, time_column, episode_column)) for column in columns]
        values, lines = array("d"), array("q")
        used = sum(bool(name or self.first_cells(index)) for index, name in enumerate(self.header.names))
        # With nothing but readings in a file, a row of empty cells is a step at which all were missing.
        for line, cells in self._data_rows(keep_empty=len(columns) >= used):
            lines.append(line)
            try:
                for column, parse in parsers:
                    values.append(parse(cells[column]))
            except ValueError as error:
                name, cell = self.header.names[column], cells[column].strip()[:40]
                raise InputError(f'{self._at(line)}, column "{name}": "{cell}" {error}') from error
            check_size(self.label, len(values))
        return np.frombuffer(values).reshape(len(lines), len(columns)), np.frombuffer(lines, np.int64)

    def _parser(self, column: int, time_column: int | None, episode_column: int | None) -> CellParser:
        if column == episode_column:
            seen: dict[str, float] = {"": math.nan}
            return lambda cell: seen.setdefault(cell.strip(), len(seen))
        if column == time_column and self.has_timestamps(column):
            return TimestampReader()
        # The rest of a column, or else of the file, shows what the mark in 1,234 or 1.234 is.
        trusted = decimal_marks(self.first_cells(column)) or self._decimal_marks
        return partial(read_number, ambiguous_marks="".join({".", ","} - trusted))

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The decimal marks to trust in a column that does not show its own. None, if the file mixes them."""
        marks = decimal_marks(cell for row in self._first_rows for cell in row.cells)
        if len(marks) > 1:
            return set()
        return marks or set(self.usual_marks)

    def _data_rows(self, keep_empty: bool) -> Iterator[tuple[int, list[str]]]:
        """Yield the line number and the cells of each row of data, padded to the header's width.

        Text after the last row is a footer, and is left out. Text between rows of data is refused.
        """
        names, width = self.header.names, len(self.header.names)
        min_cells = next(
            (n for n in range(width, 0, -1) if any(map(is_value, self.first_cells(n - 1)))), width
        )
        blank: list[int] = []  # in a log of one column, these are missing readings if a value follows
        footer: Row | None = None
        for row in self.rows():
            line, cells = row.line, row.cells
            if line <= self.header.end or row.is_comment:
                continue
            if not any(map(str.strip, cells)):
                if keep_empty and not footer and len(cells) >= width > 1:
                    yield line, cells
                elif width == 1:
                    blank.append(line)
                continue
            if self._is_prose(cells):
                if self._repeats_header(row):
                    continue
                if footer or len(cells) < min_cells or not self._is_all_missing(cells):
                    footer = footer or row
                    continue
            if footer:
                raise InputError(
                    f'{self._at(footer.line)} holds text among the numbers: "{_excerpt(footer)}". '
                    "Remove it, or begin it with #."
                )
            if len(cells) < min_cells and not row.complete:
                log.warning("%s is cut short, and is left out.", self._at(line))
            elif len(cells) < min_cells or (len(cells) > width and row.width > width):
                raise InputError(
                    f"{self._at(line)} has {len(cells)} cells, but there are {len(names)} columns. "
                    f"Fix or remove that {self.row_word}."
                )
            else:
                yield from ((each, [""]) for each in blank)
                blank.clear()
                yield line, cells + [""] * (width - len(cells))
        if footer:
            log.warning("%s and all after it are no steps, and are left out.", self._at(footer.line))

    def _is_prose(self, cells: list[str]) -> bool:
        """Whether the row sums up those above, or has no value and has text where values belong."""
        if _is_summary(cells):
            return True
        if any(is_number(cell) or is_timestamp(cell) for cell in cells):
            return False
        return any(is_text(cell) and index not in self._text_columns for index, cell in enumerate(cells))

    def _is_all_missing(self, cells: list[str]) -> bool:
        """Whether the row is a step at which every sensor failed, such as `ERR,ERR`."""
        if _is_summary(cells):
            return False
        return all(is_missing(cell) or index in self._text_columns for index, cell in enumerate(cells))

    def _repeats_header(self, row: Row) -> bool:
        """Whether the row is a copy of a header row, as in logs that were joined end to end."""
        cells = [row.cells[0].lstrip("\ufeff"), *row.cells[1:]]
        return any(cells == each.cells for each in self.head if each.line <= self.header.end)

    @cached_property
    def _text_columns(self) -> set[int]:
        """The columns that hold only text in the first rows, such as a column of notes."""
        samples = map(self.first_cells, range(len(self.header.names)))
        return {index for index, cells in enumerate(samples) if cells and not any(map(is_value, cells))}

    @cached_property
    def _first_rows(self) -> list[Row]:
        return [row for row in self.head if row.line > self.header.end and not row.is_comment]

    def _at(self, line: int) -> str:
        return f"{self.label}: {self.row_word} {line}"


def _is_summary(cells: list[str]) -> bool:
    return cells[0].strip(" :").lower() in SUMMARY_WORDS


def _excerpt(row: Row) -> str:
    return " ".join(filter(None, map(str.strip, row.cells)))[:40]

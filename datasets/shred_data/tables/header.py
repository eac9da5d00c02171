"""Finding the names and units among a log's titles, comments and first rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from shred_common.units import UNIT
from shred_data.tables.column_names import NO_UNIT, normalise_name, unescape_formula, unit_of
from shred_data.tables.numbers import is_missing, is_number, is_text
from shred_data.tables.timestamps import SECONDS, is_timestamp

HEAD_ROWS = 200  # the names must be among these, comments aside
# A comment starts with #, % or //, but not with a spreadsheet's #N/A, #DIV/0! or ####.
COMMENT = re.compile(r" *(?:(?!(?i:#N/A)\b|#[A-Z/0]+[!?]|####+ *(?:[,;\t|]|$))#+|%+|//) *")


class Row(NamedTuple):
    """One row of a text file or worksheet, split into cells."""

    line: int  # counted from 1
    cells: list[str]
    complete: bool = True  # False: the file ended before the line did

    @property
    def is_comment(self) -> bool:
        return bool(self.cells and COMMENT.match(self.cells[0]))

    @property
    def width(self) -> int:
        """The number of cells, less any empty ones at the end."""
        return max((index + 1 for index, cell in enumerate(self.cells) if cell.strip()), default=0)

    @property
    def has_value(self) -> bool:
        return any(map(is_value, self.cells))


@dataclass(frozen=True)
class Header:
    """The names and units of a log's columns, and the lines that they are on."""

    names: list[str]
    units: list[str]  # "" where none is stated
    line: int  # of the names. 0: there are none, so the columns go by their numbers
    end: int  # the header's last line, with any rows of units
    time: int | None = None  # the column that the format itself says is the time
    changes_only: bool = (
        False  # a row is logged only when a value changes, and holds every value as it stands
    )


def is_value(cell: str) -> bool:
    """Whether the cell holds a number or a timestamp."""
    return is_number(cell) or is_timestamp(cell)


def is_word(cell: str) -> bool:
    """Whether the cell holds text that is no timestamp."""
    return is_text(cell) and not is_timestamp(cell)


def find_header(head: Sequence[Row], comment_rows: Sequence[Row], wanted: Sequence[str]) -> Header:
    """Find the row that names the columns, and their units. With none, the names are 1, 2 and so on.

    Args:
        head: The first rows of the log.
        comment_rows: The comments among them, split into cells, since a header may be a comment.
        wanted: Column names to look for.
    """
    data = [row for row in head if not row.is_comment and row.has_value]
    commented = {row.line for row in head if row.is_comment}
    asked = set(map(normalise_name, wanted))
    ranked = []
    for row in (*comment_rows, *head):
        below = next((each for each in data if each.line > row.line), None)
        if _could_be_header(row, below) and (below or not data):
            found = len(asked & {normalise_name(name).removesuffix("[0]") for name in _names(row)})
            fits = not below or below.width <= row.width <= len(below.cells)
            usual = fits and row.line not in commented
            # Prefer a row with a wanted name, then an ordinary row as wide as the data, then the earliest.
            ranked.append(((found > 0, usual, found, fits, row.width, -row.line), row))
    rank, best = max(ranked, key=lambda pair: pair[0], default=((False,), None))
    has_wanted_name = rank[0]
    if best is None or (not has_wanted_name and asked and all(map(str.isdecimal, asked))):
        return _numbered_header(data)
    return _with_units(best, head, comment_rows)


def _could_be_header(row: Row, below: Row | None) -> bool:
    """Whether the row has text above a value, or counts from 0 as pandas does for unnamed columns."""
    names = _names(row)
    filled = [name for name in names if name]
    if len(filled) > 1 and filled == [str(index) for index in range(len(filled))]:
        return below is not None and not all(cell.strip().isdecimal() for cell in below.cells)
    if row.has_value and all(is_value(name) or is_missing(name) for name in names):
        return False  # a step at which a sensor failed, such as `1.5,ERR`
    pairs = zip(names, below.cells if below else ["0"] * len(names), strict=False)
    return any(is_word(name) and (is_missing(cell) or not is_word(cell)) for name, cell in pairs)


def _numbered_header(data: Sequence[Row]) -> Header:
    if not data:
        return Header([], [], 0, 0)
    cells = len(data[len(data) // 2].cells)
    rows = [row for row in data if len(row.cells) == cells]
    width = max(row.width for row in rows)
    return Header([str(index + 1) for index in range(width)], [""] * width, 0, rows[0].line - 1)


def _with_units(header: Row, head: Sequence[Row], comment_rows: Sequence[Row]) -> Header:
    """Complete a header from the rows under it, which may give units and names that were left out."""
    names, end = _names(header), header.line
    for row in (row for row in head if row.line > header.line and row.width and not row.is_comment):
        if not _continues_header(row):
            break
        end = row.line
        names = [
            name or cell.strip() for name, cell in zip(names, row.cells + [""] * len(names), strict=False)
        ]
    last = next((row.line for row in head if row.line > end and not row.is_comment), end + 1)
    between = [row for row in head if header.line < row.line <= end and not row.is_comment]
    between += [row for row in comment_rows if header.line < row.line < last and row.width == header.width]
    stated = next((row.cells for row in between if _holds_units(row)), []) + [""] * len(names)
    units = [unit_of(n) or unit_of(f"x ({u.strip(' ()[]')})") for n, u in zip(names, stated, strict=False)]
    return Header(names, units, header.line, end)


def _continues_header(row: Row) -> bool:
    """Whether a row under the names holds units, further names or an underline, and is not the first step."""
    if any(is_value(cell) and cell.strip() != "1" for cell in row.cells):  # "1" may be a unit
        return False
    words = [cell for cell in row.cells if is_word(cell)]
    if all(is_missing(word) and word.strip(" -") for word in words):  # such as `ERR,ERR`
        return False
    return 2 * len(words) > sum(bool(cell.strip()) for cell in row.cells)


def _holds_units(row: Row) -> bool:
    cells = [cell.strip() for cell in row.cells if cell.strip()]
    known = [cell in (*NO_UNIT, *SECONDS) or cell[0] in "([" or re.fullmatch(UNIT, cell) for cell in cells]
    return 2 * sum(map(bool, known)) >= len(cells) > 0


def _names(row: Row) -> list[str]:
    return [unescape_formula(cell.strip().lstrip("\ufeff")) for cell in row.cells[: row.width]]

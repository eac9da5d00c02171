"""The one CSV reader, behind `train`, `evaluate` and `replay`."""

import csv
import math
import re
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from shred_bridge.errors import InputError, suggest
from shred_bridge.textfiles import open_text
from shred_runtime.arrays import Float64

SEPARATORS = ",;\t|"
MISSING = {"", "na", "n/a", "#n/a", "null", "none"}
COMMENT = re.compile(r"#(?!N/A$|[A-Z/0]+[!?]$|#+$)")  # but not a spreadsheet's #N/A, #DIV/0! or ####
UNIT = re.compile(r"\s*(?:\((.*)\)|\[(\D*)\])$")
DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+(e[-+]?\d+)?", re.IGNORECASE)
# A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first.
FORMULA = ("=", "+", "-", "@", "\t", "\r", "'")


@dataclass(frozen=True)
class Table:
    """A CSV file whose header has been read. Only the columns that are asked for become numbers."""

    path: Path
    names: list[str]
    separator: str
    header_line: int

    @classmethod
    def open(cls, path: Path) -> "Table":
        with open_text(path) as file:
            for number, line in enumerate(file, 1):
                if line.strip(f"{SEPARATORS} \r\n") and not line.startswith(("#", "sep=")):
                    separator = max(SEPARATORS, key=lambda mark: len(_cells(path, line, mark)))
                    names = [unguard(cell.strip()) for cell in _cells(path, line, separator)]
                    return cls(path, names, separator, number)
        raise InputError(f"{path}: is empty. It needs a row of column names, then a row for each step.")

    def find(self, name: str) -> int | None:
        """The column of that name, or else of that name in another letter case or before a unit."""
        for spelling in (str, _plain):
            found = [index for index, ours in enumerate(self.names) if spelling(ours) == spelling(name)]
            if len(found) > 1:
                raise InputError(f'{self.path}: {len(found)} columns are named "{name}". Rename all but one.')
            if found:
                return found[0]
        return None

    def column(self, name: str) -> int:
        index = self.find(name)
        if index is None:
            raise InputError(
                f'{self.path}: line {self.header_line} names no column "{name}". {suggest(name, self.names)}'
            )
        return index

    def field(self, name: str) -> list[int]:
        """The columns NAME[0], NAME[1] and so on, or else the one column NAME."""
        where = {ours: index for index, ours in enumerate(self.names)}
        columns: list[int] = []
        while (element := f"{name}[{len(columns)}]") in where:
            columns.append(where[element])
        return columns or [self.column(name)]

    def unit(self, column: int) -> str:
        match = UNIT.search(self.names[column])
        return (match[1] or match[2] or "").strip() if match else ""

    def read(self, columns: Sequence[int]) -> tuple[Float64, NDArray[np.int64]]:
        """The numbers, (rows, columns), with NaN for an empty cell; and the line that each row is on."""
        values, lines = array("d"), array("q")
        for line, cells in self._rows():
            lines.append(line)
            values.extend(self._number(cells[column], line, column) for column in columns)
        if not lines:
            raise InputError(f"{self.path}: has column names but no rows. Give it a row for each step.")
        return np.frombuffer(values).reshape(len(lines), len(columns)), np.frombuffer(lines, np.int64)

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        width = max(index for index, name in enumerate(self.names) if name) + 1
        blank: list[int] = []
        with open_text(self.path) as file:
            reader = csv.reader(file, delimiter=self.separator, skipinitialspace=True)
            try:
                for cells in reader:
                    if reader.line_num <= self.header_line or (cells and COMMENT.match(cells[0])):
                        continue
                    if not cells:
                        blank.append(reader.line_num)
                        continue
                    if width == 1:  # here, an empty line between two rows is an empty cell
                        yield from ((line, [""]) for line in blank)
                    blank.clear()
                    if len(cells) >= width and not any(cell.strip() for cell in cells[width:]):
                        yield reader.line_num, cells
                    elif any(cell.strip() for cell in cells):
                        raise InputError(
                            f"{self.path}: line {reader.line_num} has {len(cells)} cells, but line "
                            f"{self.header_line} names {width} columns. Mend or remove that line."
                        )
            except csv.Error as error:
                raise _not_csv(self.path, error) from error

    def _number(self, cell: str, line: int, column: int) -> float:
        try:
            if "_" not in cell:  # Python reads 1_0 as ten
                return float(cell)
        except ValueError:
            text = cell.strip().replace("\u2212", "-")
            if text.casefold() in MISSING:
                return math.nan
            if self.separator != "," and DECIMAL_COMMA.fullmatch(text):
                text = text.replace(",", ".")
            if text != cell:
                return self._number(text, line, column)
        raise InputError(
            f'{self.path}: line {line}, column "{self.names[column]}": "{cell[:40]}" is not a number. '
            "Write a plain number, or leave the cell empty where a value is missing."
        )


def guard(name: str) -> str:
    """A name as a CSV cell that stays text in a spreadsheet."""
    return f"'{name}" if name.startswith(FORMULA) else name


def unguard(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(FORMULA) else cell


def _plain(name: str) -> str:
    return UNIT.sub("", name).casefold()


def _cells(path: Path, line: str, separator: str) -> list[str]:
    try:
        return list(chain(*csv.reader([line], delimiter=separator, skipinitialspace=True)))
    except csv.Error as error:
        raise _not_csv(path, error) from error


def _not_csv(path: Path, error: csv.Error) -> InputError:
    return InputError(f"{path}: is not CSV text ({error}). Save it as CSV.")

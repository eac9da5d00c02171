"""`LogTable`, the log with named columns that `train`, `evaluate` and `replay` read from any format."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from shred_common.arrays import Float64
from shred_common.errors import InputError, suggest
from shred_common.missing import missing_to_nan
from shred_data.tables.column_names import normalise_name, unit_of
from shred_data.tables.header import Header

MAX_NUMBERS = 250_000_000  # in the columns that are read, of one log

LineNumbers = NDArray[np.int64]


class MissingColumnError(InputError):
    """A log lacks a column, which a file beside it may have."""


class Source(Protocol):
    """Where a `LogTable` gets its values: a `TextSource`, a `TypedSource` or a `MergedSource`."""

    @property
    def label(self) -> str:
        """How messages name the log: its file, and its sheet if there are several."""

    @property
    def row_word(self) -> str:
        """What messages call a row: "line" or "row"."""

    @property
    def header(self) -> Header: ...

    def first_cells(self, column: int) -> list[str]:
        """The column's cells in the first rows, less the empty ones."""

    def has_timestamps(self, column: int) -> bool:
        """Whether the column holds dates or times of day, and not plain numbers."""

    def texts(self, column: int) -> dict[int, str]:
        """As `LogTable.texts`."""

    def read(
        self, columns: Sequence[int], time_column: int | None, episode_column: int | None
    ) -> tuple[Float64, LineNumbers]:
        """As `LogTable.read`, but there may be no rows, and overload values are still numbers."""


@dataclass(frozen=True)
class LogTable:
    """A log whose header has been read. Only the columns that are asked for are parsed as numbers."""

    source: Source
    searched: frozenset[int] | None = None  # the columns in which names are looked up. None: all

    def among(self, columns: Iterable[int]) -> "LogTable":
        """The same log, with the same indices, in which only these columns can be found by name."""
        return LogTable(self.source, frozenset(columns))

    @cached_property
    def named_columns(self) -> dict[int, str]:
        """The name of each column that can be found, by its index."""
        return {i: name for i, name in enumerate(self.names) if self.searched is None or i in self.searched}

    @property
    def label(self) -> str:
        return self.source.label

    @property
    def names(self) -> list[str]:
        return self.source.header.names

    def row(self, line: int) -> str:
        """How a message names a row, such as "line 12"."""
        return f"{self.source.row_word} {line}"

    def unit(self, column: int) -> str:
        return self.source.header.units[column]

    def find(self, name: str) -> int | None:
        """The index of the column with this name, or None. Raises InputError if several match.

        An exact match wins over one that differs in letter case, underscores or unit.
        """
        found = self._by_exact_name.get(name) or self.alike(name)
        if len(found) > 1:
            found = [index for index in found if self.names[index].startswith(name)] or found
        if len(found) > 1:
            raise InputError(f'{self.label}: {len(found)} columns are named "{name}". Rename all but one.')
        return found[0] if found else None

    def alike(self, name: str) -> list[int]:
        """The indices of all columns with this name, ignoring letter case, underscores and unit."""
        return self._by_normalised_name.get(normalise_name(name), [])

    def column(self, name: str) -> int:
        """As `find`, but raises InputError if the column is absent, or in another unit than `name` gives."""
        index, line = self.find(name), self.source.header.line
        if index is None:
            where = f"{self.row(line)} names" if line else "has"
            known = filter(None, self.named_columns.values())
            raise MissingColumnError(f'{self.label}: {where} no column "{name}". {suggest(name, known)}')
        if (unit := self.unit(index)) and unit_of(name).casefold() not in ("", unit.casefold()):
            raise InputError(f'{self.label}: has "{name}" in {unit}. Convert it to {unit_of(name)}.')
        return index

    def field(self, name: str) -> list[int]:
        """The indices of the columns NAME[0], NAME[1] and so on, or else of the one column NAME."""
        columns: list[int] = []
        while (element := self.find(f"{name}[{len(columns)}]")) is not None:
            columns.append(element)
        return columns or [self.column(name)]

    def has(self, name: str) -> bool:
        """Whether there is a column NAME or NAME[0]."""
        return bool(self.alike(name) or self.alike(f"{name}[0]"))

    def read(
        self, columns: Sequence[int], time_column: int | None = None, episode_column: int | None = None
    ) -> tuple[Float64, LineNumbers]:
        """Read columns as numbers.

        Args:
            columns: The indices of the columns, in the order wanted.
            time_column: One of `columns`, in which timestamps become seconds, as `TimestampReader` counts.
            episode_column: One of `columns`, in which each different text becomes a number of its own.

        Returns:
            The values, (rows, columns), and the line that each row is on. Each value is finite, or NaN where
                the log has a marker from `shred_common.missing`.

        Raises:
            InputError: There are no rows, or a row or cell cannot be read.
        """
        values, lines = self.source.read(columns, time_column, episode_column)
        if not len(lines):
            raise InputError(f"{self.label}: has column names but no rows. Give it a row for each step.")
        return missing_to_nan(values), lines

    def texts(self, column: int) -> dict[int, str]:
        """The cells of a column of words, by the line numbers that `read` returns."""
        return self.source.texts(column)

    @cached_property
    def _by_exact_name(self) -> dict[str, list[int]]:
        return _positions(self.named_columns.items())

    @cached_property
    def _by_normalised_name(self) -> dict[str, list[int]]:
        return _positions((index, normalise_name(name)) for index, name in self.named_columns.items())


def check_size(label: str, numbers: float) -> None:
    """Raise InputError if this many numbers are too many to read into memory."""
    if numbers > MAX_NUMBERS:
        raise InputError(f"{label}: holds over {MAX_NUMBERS:,} numbers, the most that a log may. Split it.")


def _positions(names: Iterable[tuple[int, str]]) -> dict[str, list[int]]:
    positions = defaultdict(list)
    for index, name in names:
        positions[name].append(index)
    return dict(positions)

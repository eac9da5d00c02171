"""A log with named columns, behind `train`, `evaluate` and `replay`, whichever kind of file holds it."""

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


class Source(Protocol):
    @property
    def label(self) -> str: ...

    @property
    def noun(self) -> str: ...

    @property
    def heading(self) -> Header: ...

    def texts(self, column: int) -> dict[int, str]: ...

    def is_dated(self, column: int) -> bool: ...

    def read(
        self, columns: Sequence[int], clock: int | None, tag: int | None
    ) -> tuple[Float64, LineNumbers]: ...


@dataclass(frozen=True)
class LogTable:
    """Its heading has been read. Only the columns that are asked for become numbers."""

    source: Source

    @property
    def label(self) -> str:
        return self.source.label

    @property
    def names(self) -> list[str]:
        return self.source.heading.names

    def row(self, line: int) -> str:
        return f"{self.source.noun} {line}"

    def unit(self, column: int) -> str:
        return self.source.heading.units[column]

    def find(self, name: str) -> int | None:
        """The column of that name, or else of that name in another letter case or before a unit."""
        found = self._exact.get(name) or self.alike(name)
        if len(found) > 1:
            found = [index for index in found if self.names[index].startswith(name)] or found
        if len(found) > 1:
            raise InputError(f'{self.label}: {len(found)} columns are named "{name}". Rename all but one.')
        return found[0] if found else None

    def alike(self, name: str) -> list[int]:
        return self._plain.get(normalise_name(name), [])

    def column(self, name: str) -> int:
        index, line = self.find(name), self.source.heading.line
        if index is None:
            where = f"{self.row(line)} names" if line else "has"
            raise InputError(
                f'{self.label}: {where} no column "{name}". {suggest(name, filter(None, self.names))}'
            )
        if (ours := self.unit(index)) and unit_of(name).casefold() not in ("", ours.casefold()):
            raise InputError(f'{self.label}: has "{name}" in {ours}. Convert it to {unit_of(name)}.')
        return index

    def field(self, name: str) -> list[int]:
        """The columns NAME[0], NAME[1] and so on, or else the one column NAME."""
        columns: list[int] = []
        while (element := self.find(f"{name}[{len(columns)}]")) is not None:
            columns.append(element)
        return columns or [self.column(name)]

    def has(self, name: str) -> bool:
        return bool(self.alike(name) or self.alike(f"{name}[0]"))

    def read(
        self, columns: Sequence[int], clock: int | None = None, tag: int | None = None
    ) -> tuple[Float64, LineNumbers]:
        """The numbers, (rows, columns), with NaN for an empty cell; and the line that each row is on.

        Dates in the column `clock` become seconds, and each text in the column `tag` a number of its own.
        """
        values, lines = self.source.read(columns, clock, tag)
        if not len(lines):
            raise InputError(f"{self.label}: has column names but no rows. Give it a row for each step.")
        return missing_to_nan(values), lines

    def texts(self, column: int) -> dict[int, str]:
        """The cells of a column of words, by the line numbers that `read` returns."""
        return self.source.texts(column)

    @cached_property
    def _exact(self) -> dict[str, list[int]]:
        return _positions(self.names)

    @cached_property
    def _plain(self) -> dict[str, list[int]]:
        return _positions(list(map(normalise_name, self.names)))


def check_size(label: str, numbers: float) -> None:
    if numbers > MAX_NUMBERS:
        raise InputError(f"{label}: holds over {MAX_NUMBERS:,} numbers, the most that a log may. Split it.")


def _positions(names: Sequence[str]) -> dict[str, list[int]]:
    positions = defaultdict(list)
    for index, name in enumerate(names):
        positions[name].append(index)
    return dict(positions)


def is_record(table: LogTable, sensors: Iterable[str]) -> bool:
    return all(map(table.has, ("step", "time", "mode", *(f"{name}.used" for name in sensors))))

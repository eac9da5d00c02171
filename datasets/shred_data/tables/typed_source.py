"""The source for logs whose columns are typed arrays, as in MATLAB, NPZ and Parquet files."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from shred_common.arrays import Float64
from shred_common.errors import InputError
from shred_data.named_arrays import NUMERIC, Array, sensor_names
from shred_data.tables.column_names import unit_of
from shred_data.tables.header import Header
from shred_data.tables.numbers import read_number
from shred_data.tables.table import LineNumbers, LogTable, check_size
from shred_data.tables.timestamps import TimestampReader, is_timestamp

MAX_COLUMNS = 100_000  # of one matrix


class Column(NamedTuple):
    """One column of a typed log. `load` may be called more than once, so it should cache."""

    name: str
    rows: int
    load: Callable[[], NDArray[Any]]  # numbers, text, datetime64 or timedelta64
    kind: str  # its NumPy `dtype.kind`, which is known before it is loaded


@dataclass(frozen=True)
class TypedSource:
    """Converts typed columns to float64. A column of text is parsed as a CSV file's cells are."""

    label: str
    columns: Sequence[Column]
    header: Header
    row_word: str = "row"

    @classmethod
    def table(cls, path: Path, columns: Sequence[Column]) -> LogTable:
        """Make a `LogTable` of these columns, with the units that their names give."""
        names = [column.name for column in columns]
        return LogTable(cls(str(path), columns, Header(names, list(map(unit_of, names)), 0, 0)))

    def texts(self, column: int) -> dict[int, str]:
        return {row: str(value).strip() for row, value in enumerate(self.columns[column].load(), 1)}

    def has_timestamps(self, column: int) -> bool:
        _, rows, load, kind = self.columns[column]
        return kind in "Mm" or (kind in "OU" and rows > 0 and is_timestamp(str(load()[0])))

    def read(
        self, columns: Sequence[int], time_column: int | None, episode_column: int | None
    ) -> tuple[Float64, LineNumbers]:
        first, *others = (self.columns[index] for index in columns)
        if odd := next((other for other in others if other.rows != first.rows), None):
            raise InputError(
                f'{self.label}: "{odd.name}" has {odd.rows} rows, and "{first.name}" has {first.rows}. '
                "Give every channel a value for each row, with NaN where one is missing."
            )
        check_size(self.label, first.rows * len(columns))
        values = [self._numbers(index, index == time_column, index == episode_column) for index in columns]
        return np.column_stack(values), np.arange(1, first.rows + 1)

    def _numbers(self, column: int, is_time: bool, is_episode: bool) -> Float64:
        name, rows, load, kind = self.columns[column]
        values = load()
        if kind in NUMERIC or not rows:
            return values.astype(np.float64)
        if is_episode:
            return np.unique(values.astype(str), return_inverse=True)[1].astype(np.float64)
        if is_time and kind in "Mm":
            return np.asarray((values - values[np.isnat(values).argmin()]) / np.timedelta64(1, "s"))
        read = (
            TimestampReader()
            if is_time and self.has_timestamps(column)
            else partial(read_number, ambiguous_marks=",")
        )
        numbers: list[float] = []
        try:
            numbers.extend(read("" if value is None else str(value)) for value in values)
        except ValueError as error:
            row, cell = len(numbers) + 1, str(values[len(numbers)])[:40]
            raise InputError(f'{self.label}: row {row}, column "{name}": "{cell}" {error}') from error
        return np.array(numbers)


def as_table(path: Path, arrays: Mapping[str, Array]) -> LogTable:
    """View named arrays as a log: a vector is a column, and a matrix gives NAME[0], NAME[1] and so on."""
    columns = []
    for name, array in arrays.items():
        shape, kind, load = array.shape, array.dtype.kind, cache(array.read)
        if len(shape) == 1 and kind != "O":
            columns.append(Column(name, shape[0], load, kind))
        elif len(shape) == 2 and kind in NUMERIC and shape[1] <= MAX_COLUMNS:
            names = (
                sensor_names(path, arrays) if name == "sensors" else [f"{name}[{i}]" for i in range(shape[1])]
            )
            columns += [
                Column(each, shape[0], partial(_column, load, i), kind) for i, each in enumerate(names)
            ]
    if not columns:
        raise InputError(f"{path}: holds no vector or matrix of numbers. Save one episode in it.")
    return TypedSource.table(path, columns)


def _column(load: Callable[[], NDArray[Any]], index: int) -> NDArray[Any]:
    return load()[:, index]

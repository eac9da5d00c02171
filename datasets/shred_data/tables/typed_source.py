"""The source for logs whose columns are typed arrays, as in MATLAB, NPZ and Parquet files."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from shred_common.arrays import Float64
from shred_common.errors import InputError
from shred_data.named_arrays import NUMERIC, Array, sensor_names
from shred_data.tables.column_names import unit_of
from shred_data.tables.header import HEAD_ROWS, Header
from shred_data.tables.numbers import read_number
from shred_data.tables.table import LineNumbers, LogTable, check_size
from shred_data.tables.timestamps import EPOCH, TimestampReader, is_timestamp

MAX_COLUMNS = 100_000  # of one matrix
FEW_STEPS = 32  # a matrix with fewer rows, and many more columns, may have a row for each signal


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
    def table(cls, label: Path | str, columns: Sequence[Column], time_unit: str | None = None) -> LogTable:
        """Make a `LogTable` of these columns, with the units that their names give.

        A `time_unit`, which may be "" if it is unknown, says that the first column is the time.
        """
        names = [column.name for column in columns]
        header = Header(names, list(map(unit_of, names)), 0, 0)
        if time_unit is not None:
            header = replace(header, units=[time_unit, *header.units[1:]], time=0)
        return LogTable(cls(str(label), columns, header))

    def first_cells(self, column: int) -> list[str]:
        try:
            values = self.columns[column].load()[:HEAD_ROWS]
        except InputError:  # which matters only if the column is asked for
            return []
        return [cell for value in values if value is not None and (cell := str(value)).strip()]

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
            since = values - np.datetime64(EPOCH) if values.dtype.kind == "M" else values
            return np.asarray(since / np.timedelta64(1, "s"))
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
    lengths = {
        array.shape[0] for array in arrays.values() if len(array.shape) == 1 and array.dtype.kind != "U"
    }
    columns, time_unit = [], None
    for name, array in arrays.items():
        shape, kind = array.shape, array.dtype.kind
        load: Callable[[], NDArray[Any]] = cache(array.read)
        if len(shape) == 1 and kind != "O":
            columns.append(Column(name, shape[0], load, kind))
        elif len(shape) == 2 and kind in NUMERIC:
            rows, count = shape
            if 0 < rows < count and rows not in lengths and name != "sensors":
                if count in lengths or _rises(load()[0]):
                    rows, count, load = count, rows, partial(_transposed, load)
                    time_unit = "" if len(arrays) == 1 else None  # as Simulink's To File block saves it
                elif rows < min(FEW_STEPS, count / 2):
                    load = partial(_refuse_wide, path, name, shape)
            if count > MAX_COLUMNS:
                continue
            names = (
                sensor_names(path, arrays) if name == "sensors" else [f"{name}[{i}]" for i in range(count)]
            )
            columns += [Column(each, rows, partial(_column, load, i), kind) for i, each in enumerate(names)]
    if not columns:
        raise InputError(f"{path}: holds no vector or matrix of numbers. Save one episode in it.")
    return TypedSource.table(path, columns, time_unit)


def _rises(values: NDArray[Any]) -> bool:
    """Whether these could be a solver's times, which repeat at an event but never fall."""
    steps = np.diff(values.astype(np.float64))
    return bool((steps >= 0).all() and (steps > 0).mean() > 0.9)


def _refuse_wide(path: Path, name: str, shape: tuple[int, ...]) -> NDArray[Any]:
    raise InputError(
        f'{path}: "{name}" has {shape[0]} rows of {shape[1]} values, so it is unclear which way time runs. '
        "Save it with a row for each step, or with a vector of the times beside it."
    )


def _transposed(load: Callable[[], NDArray[Any]]) -> NDArray[Any]:
    return load().T


def _column(load: Callable[[], NDArray[Any]], index: int) -> NDArray[Any]:
    return load()[:, index]

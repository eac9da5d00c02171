"""Which reader a file needs. It is a table of named columns, or a set of named arrays."""

from collections.abc import Sequence
from pathlib import Path

from shred_common.errors import InputError
from shred_data.episode import Episode
from shred_data.formats.npz import open_npz
from shred_data.from_arrays import Array, array_episodes
from shred_data.from_table import table_episodes
from shred_data.selection import DataSelection
from shred_data.tables.table import BINARY_SUFFIXES, LogTable
from shred_data.tables.typed_source import as_table, holds_columns

SUFFIXES = (".csv", ".tsv", *BINARY_SUFFIXES)


def read_file(path: Path, selection: DataSelection) -> list[Episode]:
    wanted = [*selection.sensors, *selection.controls]
    if (arrays := _arrays(path)) is None:
        tables = _tables(path, wanted)
    elif holds_columns(arrays, selection):
        tables = [as_table(path, arrays)]
    else:
        return array_episodes(path, arrays, selection)
    return [episode for table in tables for episode in table_episodes(path, table, selection)]


def open_table(path: Path, wanted: Sequence[str]) -> LogTable:
    """The one log in a file of any kind."""
    arrays = _arrays(path)
    first, *others = _tables(path, wanted) if arrays is None else [as_table(path, arrays)]
    if others:
        raise InputError(f"{others[0].label}: is a second log in one file. Save each sheet by itself.")
    return first


def _arrays(path: Path) -> dict[str, Array] | None:
    if path.suffix.lower() == ".mat":
        from shred_data.formats.matlab import open_matlab

        return open_matlab(path)
    return open_npz(path) if path.suffix.lower() == ".npz" else None


def _tables(path: Path, wanted: Sequence[str]) -> list[LogTable]:
    """Each library is imported only for a file that needs it."""
    suffix = path.suffix.lower()
    if suffix == ".mcap":
        raise InputError(
            f"{path}: is MCAP. Give the CSV from: shred-edge replay BUNDLE RECORD --out FILE.csv"
        )
    if suffix in (".xlsx", ".xlsm"):
        from shred_data.formats.xlsx import open_workbook

        return open_workbook(path, wanted)
    if suffix in (".parquet", ".pq"):
        from shred_data.formats.parquet import open_parquet

        return [open_parquet(path)]
    return [LogTable.open(path, wanted)]

"""Choose the reader for a file by its suffix, and read the file as episodes or as one table.

To add a log format, write a module in `formats/` with one function, and add a line to `FORMATS`:

    def open_tdms(path: Path, wanted: Sequence[str]) -> list[LogTable] | dict[str, Array]: ...

`wanted` holds the names of the sensors and controls that the user asked for, and may be empty. It is only a
hint, for finding a header row or a sheet. A reader must:

- Return one `LogTable` for each log in the file, and at least one. Build it on a `TypedSource` if the file
  stores numbers, or on a `TextSource` if it stores cells of text. For a format of named n-dimensional
  arrays, return those by name instead (see `named_arrays.Array`).
- Return values as they are stored. Matching names, missing-value markers, units of time, resampling and
  cutting into episodes are done afterwards, in the same way for every format.
- Read only names and shapes at first, where the format allows, and values when they are asked for.
- Raise `InputError`, naming the file and the fix, if the file is damaged or too large. See
  `formats.errors.translate_read_errors` and `tables.table.check_size`.

A layout of text, which no suffix tells from CSV, is listed in `formats.text.LAYOUTS` instead.

A reader may import its library at the top of its module, which is imported only for a file that needs it.
A board therefore reads CSV without SciPy, h5py, openpyxl or pyarrow.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from shred_common.errors import InputError
from shred_data.episode import Episode
from shred_data.from_arrays import array_episodes
from shred_data.from_table import table_episodes
from shred_data.named_arrays import Array
from shred_data.selection import DEFAULT_SELECTION, DataSelection
from shred_data.tables.column_names import normalise_name
from shred_data.tables.long_format import pivot_long_format
from shred_data.tables.table import LogTable
from shred_data.tables.topics import join_topics
from shred_data.tables.typed_source import as_table

Contents = list[LogTable] | dict[str, Array]
Reader = Callable[[Path, Sequence[str]], Contents]


class Format(NamedTuple):
    """A kind of file that can be read."""

    name: str  # as messages and --help give it
    reader: str  # "module:function"


CSV = Format("CSV", "shred_data.formats.text:open_text_log")

# By suffix, in lower case. A file with any other suffix is read as CSV.
FORMATS = {
    ".csv": CSV,
    ".tsv": CSV,
    ".xlsx": Format("xlsx", "shred_data.formats.xlsx:open_xlsx"),
    ".xlsm": Format("xlsx", "shred_data.formats.xlsx:open_xlsx"),
    ".mat": Format("MATLAB", "shred_data.formats.matlab:open_matlab"),
    ".parquet": Format("Parquet", "shred_data.formats.parquet:open_parquet"),
    ".pq": Format("Parquet", "shred_data.formats.parquet:open_parquet"),
    ".npz": Format("NPZ", "shred_data.formats.npz:open_npz"),
    ".mcap": Format("MCAP", "shred_data.formats.mcap:open_mcap"),
}


def format_names() -> str:
    """The formats as a phrase for messages, such as "CSV, xlsx or NPZ"."""
    *others, last = dict.fromkeys(each.name for each in FORMATS.values())
    return f"{', '.join(others)} or {last}"


def read_file(path: Path, selection: DataSelection = DEFAULT_SELECTION) -> list[Episode]:
    """Read the episodes in one file of any format.

    Raises:
        InputError: The file cannot be read, lacks a selected channel, or is ambiguous.
    """
    wanted = [*selection.sensors, *selection.controls]
    contents = _open(path, wanted)
    if isinstance(contents, dict) and not _holds_columns(contents, selection):
        return array_episodes(path, contents, selection)
    tables = _with_channels(path, _as_tables(path, contents), wanted)
    return [episode for table in tables for episode in table_episodes(path, table, selection)]


def read_topic_files(paths: Sequence[Path], selection: DataSelection) -> list[Episode]:
    """Read files of one folder that each hold some of the channels. Empty if they are no such files.

    Raises:
        InputError: A file cannot be read, or the files cannot be joined.
    """
    wanted = [*selection.sensors, *selection.controls]
    files = {path.stem: path for path in paths}
    if len(files) < max(len(paths), 2):
        return []
    topics = {stem: _as_tables(path, _open(path, wanted))[0] for stem, path in files.items()}
    logs = join_topics(str(paths[0].parent), topics, wanted)
    return [each for stem, table in logs.items() for each in table_episodes(files[stem], table, selection)]


def open_table(path: Path, wanted: Sequence[str] = ()) -> LogTable:
    """Open a file of any format that holds one log. Its values are not yet read.

    Args:
        path: The file.
        wanted: Column names to expect, which help to find the header row, the code page and the sheet.

    Raises:
        InputError: The file cannot be read, or holds more than one log.
    """
    first, *others = _with_channels(path, _as_tables(path, _open(path, wanted)), wanted)
    if others:
        raise InputError(f"{others[0].label}: is a second log in one file. Save each sheet by itself.")
    return first


def _open(path: Path, wanted: Sequence[str]) -> Contents:
    suffix = path.suffix.lower()
    module, _, function = FORMATS.get(suffix, CSV).reader.partition(":")
    reader: Reader = getattr(import_module(module), function)
    return reader(path, wanted)


def _as_tables(path: Path, contents: Contents) -> list[LogTable]:
    return [as_table(path, contents)] if isinstance(contents, dict) else contents


def _with_channels(path: Path, tables: list[LogTable], wanted: Sequence[str]) -> list[LogTable]:
    """Make the wanted channels columns, if the file keeps them on separate sheets or in long format."""
    if any(all(map(table.has, wanted)) for table in tables):
        return tables
    if len(tables) > 1:
        sheets = {table.label.removeprefix(f"{path}, "): table for table in tables}
        return list(join_topics(str(path), sheets, wanted).values()) or tables
    # Opened again with no names to look for, since a row that holds one may have been taken for the header.
    pivoted = pivot_long_format(_as_tables(path, _open(path, ()))[0], wanted)
    return [pivoted] if pivoted else tables


def _holds_columns(arrays: Mapping[str, Array], selection: DataSelection) -> bool:
    """Whether the selected channels are vectors or columns of a matrix, which make the file a table."""
    vectors = {normalise_name(name) for name, array in arrays.items() if len(array.shape) == 1}
    named = set(map(normalise_name, (*selection.sensors, *selection.controls)))
    indexed = any(re.search(r"\[\d+\]$", name) for name in selection.controls)
    return "sensors" not in arrays and (indexed or bool(vectors & named))

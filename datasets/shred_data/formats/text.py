"""Chooses the reader for a text file by its content, since every program names its logs .csv or .txt."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from shred_common.errors import InputError
from shred_data.formats import labview, openfoam, oscilloscope, terminal
from shred_data.formats.csv import TextFile, delimited_source
from shred_data.tables.table import LogTable

# Each returns None unless the file has its signature.
LAYOUTS: Sequence[Callable[[TextFile], LogTable | None]] = (
    labview.read_measurement,
    oscilloscope.read_rigol_sequence,
    oscilloscope.read_rigol_increment,
    oscilloscope.read_tektronix,
    oscilloscope.read_siglent,
    openfoam.read_function_object,
    terminal.read_labelled_values,
    terminal.read_capture,
)


def open_text_log(path: Path, wanted: Sequence[str]) -> list[LogTable]:
    """Open a text log in the first layout that it has the signature of, or else as delimited text."""
    file = TextFile.open(path, wanted)
    known = next(filter(None, (read(file) for read in LAYOUTS)), None)
    if not known:
        return [LogTable(delimited_source(file))]
    if not all(map(known.has, wanted)):
        with suppress(InputError):  # whatever the layout, columns can be asked for by their numbers
            if all(map((plain := LogTable(delimited_source(file))).has, wanted)):
                return [plain]
    return [known]

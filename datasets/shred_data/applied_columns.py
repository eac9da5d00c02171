"""Finding a log's column that seems to hold what the plant really got, where that differs from a command."""

import contextlib
from pathlib import Path

import numpy as np

from shred_common.errors import InputError
from shred_data.load import open_table
from shred_data.selection import DataSelection

MAX_COLUMNS = 16  # each is read by itself, since any may hold text
MAX_DIFFERENCE = 0.3  # from the command in a typical row, in the command's standard deviations


def likely_applied(path: Path, selection: DataSelection) -> dict[str, str]:
    """For each control, an unused column that is close to it but not equal. Empty unless it is a log."""
    found: dict[str, str] = {}
    with contextlib.suppress(InputError):
        names = [*selection.sensors, *selection.controls]
        table = open_table(path, names)
        used = set(map(table.column, names))
        commands, _ = table.read([table.column(name) for name in selection.controls])
        for column in [index for index, name in enumerate(table.names) if name and index not in used][
            :MAX_COLUMNS
        ]:
            with contextlib.suppress(InputError):
                values, _ = table.read([column])
                if len(values) == len(commands):
                    differences = abs(np.nan_to_num(values - commands))
                    close = np.median(differences, axis=0) < MAX_DIFFERENCE * np.nanstd(commands, axis=0)
                    close &= differences.any(axis=0)
                    if np.isfinite(values).mean() > 0.9:
                        found |= {selection.controls[i]: table.names[column] for i in np.flatnonzero(close)}
    return found

"""An MCAP record from `run`, as a table with the columns that its CSV form would have."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from shred_common.errors import InputError
from shred_data.formats.mcap_file import checked_settings, tick_messages
from shred_data.tables.column_names import INCUMBENT, OWN_COLUMNS, POLICY, USED
from shred_data.tables.table import LogTable
from shred_data.tables.typed_source import Column, TypedSource

SUFFIXES = {"commands": "", "policy": POLICY, "incumbent": INCUMBENT}  # by the key of a tick's message


def open_mcap(path: Path, wanted: Sequence[str]) -> list[LogTable]:
    settings = checked_settings(path)
    if not (ticks := list(tick_messages(path, settings))):
        raise InputError(f"{path}: holds no whole tick. Record for longer than a second.")
    arrays: list[tuple[str, Any]] = [(name, np.array([tick[name] for tick in ticks])) for name in OWN_COLUMNS]
    for name in settings["sensors"]:
        for key, suffix in ("reading", ""), ("used", USED):
            arrays.append((name + suffix, np.array([tick[key].get(name, np.nan) for tick in ticks])))
    for key, suffix in SUFFIXES.items():
        for name, sample in {name: x for tick in ticks for name, x in tick.get(key, {}).items()}.items():
            values = np.array([tick.get(key, {}).get(name, np.nan * np.array(sample)) for tick in ticks])
            if values.ndim == 1:
                arrays.append((name + suffix, values))
            else:
                arrays += [(f"{name}{suffix}[{index}]", column) for index, column in enumerate(values.T)]
    columns = [Column(name, len(ticks), values.view, values.dtype.kind) for name, values in arrays]
    return [TypedSource.table(path, columns)]

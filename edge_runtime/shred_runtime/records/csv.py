"""The CSV record, one row a tick, and what the two formats of record have in common."""

import csv
import io
import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, NamedTuple, Protocol

import numpy as np

from shred_bridge.config.model import RigFile
from shred_common.arrays import Float32, Float64
from shred_common.errors import InputError
from shred_data.tables.column_names import escape_formula
from shred_runtime.bundle.manifest import Manifest
from shred_runtime.control.supervisor import Supervisor, Tick, TickInput

if TYPE_CHECKING:  # `run` only writes, and starts sooner without the reader
    from shred_data.tables.table import LogTable

log = logging.getLogger(__name__)


class Writer(Protocol):
    def add(self, step: int, tick: Tick) -> None: ...

    def flush(self) -> None:
        """Hand the system all that has been added, in a form that can be read if nothing follows."""

    def finish(self) -> None: ...


class Entry(NamedTuple):
    step: int
    input: TickInput
    commands: dict[str, Float32]  # that were sent, if the log has them


@dataclass(frozen=True)
class Log:
    """Something to replay, with the settings under which it was made where it holds them."""

    entries: Iterable[Entry]
    rigfile: RigFile | None = None
    precision: str = "auto"


class CsvWriter:
    def __init__(self, file: BinaryIO, supervisor: Supervisor) -> None:
        self._file = file
        names = ["step", "time", "mode"]
        for name in supervisor.manifest.sensors:
            names += [name, f"{name}.used"]
        for name, width in supervisor.actuators.widths.items():
            names += [name] if width == 1 else [f"{name}[{index}]" for index in range(width)]
        header = io.StringIO()
        csv.writer(header, lineterminator="\n").writerow(map(escape_formula, names))
        file.write(header.getvalue().encode())

    def add(self, step: int, tick: Tick) -> None:
        cells = [str(step), f"{tick.input.time_s:.6f}", tick.mode]
        for pair in zip(tick.input.reading, tick.used.tolist(), strict=True):
            cells += [repr(value) if math.isfinite(value) else "" for value in pair]
        for values in tick.commands.values():
            cells += [f"{value:.9g}" for value in values.tolist()]
        self._file.write(f"{','.join(cells)}\n".encode())

    def flush(self) -> None:
        self._file.flush()

    def finish(self) -> None:
        self.flush()


def read_record(table: "LogTable", manifest: Manifest, actuators: Iterable[str]) -> Log:
    sensors = [table.column(name) for name in manifest.sensors]
    actuators = [name for name in actuators if table.has(name)]
    groups = [[table.column("step"), table.column("time")], sensors, *map(table.field, actuators)]
    values, lines = table.read([column for group in groups for column in group])
    filled = ~np.isnan(values).all(axis=1)
    values, lines = values[filled], lines[filled]
    if (bad := ~np.isfinite(values[:, :2]).all(axis=1)).any():
        raise InputError(
            f"{table.label}: {table.row(lines[bad.argmax()])} has no step or no time. Fix or remove it."
        )
    if len(values) > 1 and not 0.5 < np.median(np.diff(values[:, 1])) / manifest.period_s < 1.5:
        log.warning(
            "%s: its rows are not %g s apart. Each counts as one step.", table.label, manifest.period_s
        )
        values[:, 1] = np.arange(len(values)) * manifest.period_s
    ends = np.cumsum([len(group) for group in groups[:-1]])

    def entry(row: Float64) -> Entry:
        (step, time_s), reading, *commands = np.split(row, ends)
        sent = {name: command.astype(np.float32) for name, command in zip(actuators, commands, strict=True)}
        return Entry(int(step), TickInput(float(time_s), reading.tolist()), sent)

    return Log(map(entry, values))


def is_csv(path: Path) -> bool:
    return path.suffix.lower() == ".csv"


def older_part(path: Path) -> Path:
    return path.with_name(f"{path.stem}.1{path.suffix}")

"""Demonstrations as CSV files: one file an episode, one column a channel."""

import logging
from collections.abc import Sequence
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from shred_bridge.errors import InputError
from shred_runtime.arrays import Float64
from shred_runtime.table import Table
from shred_train.episode import Episode, Field

TIME_NAMES = ("time", "t", "time_s", "seconds", "timestamp", "time_ms", "t_ms", "millis", "ms")
SECONDS = {"": 1.0, "s": 1.0, "sec": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "min": 60.0}

log = logging.getLogger(__name__)


def read_csv(path: Path, sensors: Sequence[str], controls: Sequence[str], timed: bool = True) -> Episode:
    """timed: take the period from the time column, if there is one."""
    if path.suffix.lower() == ".mcap":
        raise InputError(
            f"{path}: is MCAP. Give the CSV from: shred-edge replay BUNDLE RECORD --out FILE.csv"
        )
    table = Table.open(path)
    if not sensors or not controls:
        raise InputError(
            f"{path}: say which columns are which, as in --sensors a,b --controls u. "
            f"Its columns are: {', '.join(table.names[:20])}."
        )
    # In a record, NAME.used is what the commands were an answer to. It is empty while out of control.
    record = all(f"{name}.used" in table.names for name in sensors)
    groups = [
        [table.column(f"{name}.used" if record else name) for name in sensors],
        *(table.field(name) for name in controls),
    ]
    taken = {None, *chain(*groups)}  # a sensor T is a temperature
    clock = next((index for index in map(table.find, TIME_NAMES) if timed and index not in taken), None)
    groups.append([] if clock is None else [clock])
    values, lines = table.read(list(chain(*groups)))
    # A record begins before its sensors have spoken, and ends on the safe values: neither is the expert.
    heard = np.isfinite(values[:, : len(sensors)])
    if not heard.any(axis=0).all():
        raise InputError(
            f'{path}: column "{sensors[int(heard.any(axis=0).argmin())]}" is empty. Leave it out.'
        )
    rows = slice(heard.argmax(axis=0).max(), np.flatnonzero(heard.any(axis=1))[-1] + 1)
    if record and (resting := ~heard[rows].any(axis=1)).any():
        raise InputError(
            f"{path}: from line {lines[rows][resting.argmax()]} it holds safe values, which teach nothing. "
            "Split the file into two episodes there."
        )
    readings, *commands, times = np.split(
        values[rows], np.cumsum([len(group) for group in groups[:-1]]), axis=1
    )
    fields = {}
    for name, command in zip(controls, commands, strict=True):
        fields[name] = Field(command.shape[1], partial(np.array, _bridged(path, name, command, lines[rows])))
    period_s = None if clock is None else _period(table, clock, times, lines[rows])
    return Episode(path, str(path), tuple(sensors), readings, fields, period_s=period_s)


def _bridged(path: Path, name: str, values: Float64, lines: NDArray[np.int64]) -> Float64:
    """A logger that missed one command by a hair leaves a hole of one row. The row before it stands in."""
    holes = np.flatnonzero(np.isnan(values[1:]).any(axis=1)) + 1
    values[holes] = values[holes - 1]
    _require_numbers(path, name, values, lines)
    if holes.size:
        message = '%s: "%s" is empty in %d single rows, first at line %d. The command before stands for each.'
        log.warning(message, path, name, holes.size, lines[holes[0]])
    return values


def _require_numbers(path: Path, name: str, values: Float64, lines: NDArray[np.int64]) -> None:
    if (bad := ~np.isfinite(values).all(axis=1)).any():
        raise InputError(
            f'{path}: line {lines[bad.argmax()]} has no number for "{name}". '
            "Fill it in, or split the file into two episodes there."
        )


def _period(table: Table, clock: int, times: Float64, lines: NDArray[np.int64]) -> float | None:
    name = table.names[clock]
    unit = table.unit(clock) or ("ms" if name.casefold().endswith(("ms", "millis")) else "")
    if unit not in SECONDS:
        raise InputError(f'{table.path}: "{name}" is in a unit that is not known here. Give --period.')
    _require_numbers(table.path, name, times, lines)
    steps = np.diff(times[:, 0]) * SECONDS[unit]
    if not steps.size:
        return None
    if (steps <= 0).any():
        raise InputError(
            f'{table.path}: "{name}" does not increase at line {lines[(steps <= 0).argmax() + 1]}. '
            "Put each episode in a file of its own, or give --period to take the rows as they are."
        )
    regular = np.abs(steps / np.median(steps) - 1) < 0.5
    if not regular.all():
        log.warning(
            "%s: the time step is irregular at %d of %d rows, first at line %d. Each row counts as one step.",
            *(table.path, (~regular).sum(), len(steps), lines[regular.argmin() + 1]),
        )
    return float(f"{steps[regular].mean() if regular.any() else np.median(steps):.4g}")

"""Demonstrations from a table, with one column a channel."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, pairwise
from pathlib import Path

import numpy as np

from shred_common.arrays import Float64
from shred_common.errors import InputError
from shred_data.episode import Episode, Field
from shred_data.selection import DataSelection
from shred_data.tables.resample import usual_step
from shred_data.tables.segments import Segment, read_segments
from shred_data.tables.table import LogTable, is_record
from shred_data.tables.time_column import NO_TIME_COLUMN

MAX_BRIDGE = 5  # steps with no row. After a longer gap, a new episode begins
SLOWEST = 1.5  # periods between rows

log = logging.getLogger(__name__)


def table_episodes(path: Path, table: LogTable, selection: DataSelection) -> list[Episode]:
    sensors, controls = selection.sensors, selection.controls
    if not sensors or not controls:
        raise InputError(
            f"{table.label}: say which columns are which, as in --sensors a,b --controls u. "
            f"Its columns are: {', '.join(table.names[:20])}."
        )
    # In a record, NAME.used is what the commands were an answer to. It is empty while out of control.
    if record := is_record(table, sensors):
        selection = _by_ticks(table, selection)
    inputs = [table.column(f"{name}.used" if record else name) for name in sensors]
    outputs = {name: table.field(name) for name in controls}
    commands = list(chain(*outputs.values()))
    if both := set(inputs) & set(commands):
        raise InputError(
            f'{table.label}: "{table.names[min(both)]}" is a sensor and a control. Name it once.'
        )
    logged = read_segments(table, inputs, commands, selection.period, selection.time)
    if logged.step_s and selection.period and logged.step_s > SLOWEST * selection.period:
        raise InputError(
            f"{table.label}: its rows are {logged.step_s:g} s apart, too far for a period of "
            f"{selection.period:g} s. Log it faster, "
            f"or give --time {NO_TIME_COLUMN} to take each row as one step."
        )
    names = [name for name, columns in outputs.items() for _ in columns]
    parts = [_heard(table, part, [*sensors, *names], record) for part in logged.episodes]
    parts = _usable(table, [piece for part in parts for piece in _unbroken(part)])
    units = {
        name: table.unit(column) for name, column in zip([*sensors, *names], inputs + commands, strict=True)
    }
    ends = np.cumsum([len(columns) for columns in outputs.values()])

    episodes = []
    for part in parts:
        readings, sent = _every_step(part, _bridged(table, names, part))
        fields = {
            name: Field(values.shape[1], partial(np.array, values))
            for name, values in zip(outputs, np.hsplit(sent, ends[:-1]), strict=True)
        }
        label = table.label if len(parts) == 1 else f"{table.label}, from {table.row(part.lines[0])}"
        period_s = logged.step_s and (selection.period or logged.step_s)
        episodes.append(Episode(path, label, sensors, readings, fields, period_s=period_s, units=units))
    return episodes


def _by_ticks(table: LogTable, selection: DataSelection) -> DataSelection:
    """A record's rows are numbered ticks, whatever the clock did meanwhile."""
    times = table.read([table.column("time")])[0].ravel()
    times = times[np.isfinite(times)]
    pace = usual_step(times) if (np.diff(times) > 0).any() else None
    return replace(selection, time=selection.time or "step", period=selection.period or pace)


def _heard(table: LogTable, part: Segment, channels: list[str], record: bool) -> Segment:
    """A log may begin before its sensors speak, and a record ends on safe values. Neither is the expert."""
    heard, sent = np.isfinite(part.readings), np.isfinite(part.commands)
    if not (filled := np.hstack([heard, sent]).any(axis=0)).all():
        raise InputError(
            f'{table.label}: column "{channels[int(filled.argmin())]}" is empty from '
            f"{table.row(part.lines[0])} to {part.lines[-1]}. Leave out that channel, or those rows."
        )
    start = int(np.hstack([heard, sent]).argmax(axis=0).max())
    stop = min(len(heard) - int(np.argmax(np.flip(rows))) for rows in (heard.any(axis=1), sent.all(axis=1)))
    if not record and (left := len(heard) - max(stop - start, 0)):
        log.info("%s: rows at the ends that lack a channel, and are left out: %d.", table.label, left)
    part = part.cut(start, stop)
    if record and (resting := ~heard[start:stop].any(axis=1)).any():
        raise InputError(
            f"{table.label}: from {table.row(part.lines[resting.argmax()])} it holds safe values, which "
            "teach nothing. Split the file into two episodes there."
        )
    return part


def _unbroken(part: Segment) -> Iterator[Segment]:
    breaks = np.flatnonzero(np.diff(part.numbers) > MAX_BRIDGE + 1) + 1
    for start, stop in pairwise([0, *breaks, len(part.numbers)]):
        yield part.cut(start, stop)


def _usable(table: LogTable, parts: list[Segment]) -> list[Segment]:
    usable = [part for part in parts if len(part.lines) > 1]
    if not usable:
        raise InputError(
            f"{table.label}: has no two rows of one episode. Log for longer, or check its time, and any "
            "column named episode, trial, trajectory or run."
        )
    if len(parts) > 1:
        log.warning(
            "%s: is cut into episodes where its time restarts or breaks off, or an episode column changes, "
            "first at %s. Episodes: %d. Single rows left out: %d.",
            *(table.label, table.row(parts[1].lines[0]), len(usable), len(parts) - len(usable)),
        )
    return usable


def _bridged(table: LogTable, names: list[str], part: Segment) -> Float64:
    """A logger that missed one command by a hair leaves a hole of one row. The row before it stands in."""
    holes = ~np.isfinite(part.commands)
    if not holes.any():
        return part.commands
    commands = np.where(holes, np.vstack([part.commands[:1], part.commands[:-1]]), part.commands)
    if (left := ~np.isfinite(commands)).any():
        row, column = np.argwhere(left)[0]
        raise InputError(
            f'{table.label}: {table.row(part.lines[row])} has no number for "{names[column]}". '
            "Fill it in, or split the file into two episodes there."
        )
    row, column = np.argwhere(holes)[0]
    log.warning(
        '%s: "%s" is empty in %d single rows, first at %s. The command before stands for each.',
        *(table.label, names[column], holes[:, column].sum(), table.row(part.lines[row])),
    )
    return commands


def _every_step(part: Segment, commands: Float64) -> tuple[Float64, Float64]:
    """At a step with no row, the readings are missing and the actuators keep their last command."""
    numbers = part.numbers - part.numbers[0]
    readings = np.full((numbers[-1] + 1, part.readings.shape[1]), np.nan)
    readings[numbers] = part.readings
    return readings, commands[np.searchsorted(numbers, np.arange(len(readings)), "right") - 1]

"""Turn a log, in which each column is a channel, into episodes."""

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
from shred_data.from_shared_record import incumbent_actuators, shared_record_episodes
from shred_data.selection import DataSelection
from shred_data.tables.column_names import USED
from shred_data.tables.record_columns import RecordColumns
from shred_data.tables.resample import MAX_ROW_SPACING, usual_step
from shred_data.tables.segments import Segment, read_segments
from shred_data.tables.table import LogTable
from shred_data.tables.time_column import NO_TIME_COLUMN, check_countable

MAX_GAP_STEPS = 5  # steps with no row. After a longer gap, a new episode begins

log = logging.getLogger(__name__)


def table_episodes(path: Path, table: LogTable, selection: DataSelection) -> list[Episode]:
    """Read the selected columns, resample them to one period, and cut them into episodes.

    A new episode begins where time restarts, an episode column changes, or a long gap ends.

    Raises:
        InputError: A column is absent or empty, its rows are too far apart, or commands are missing.
    """
    sensors, controls = selection.sensors, selection.controls
    if not sensors or not controls:
        raise InputError(
            f"{table.label}: say which columns are which, as in --sensors a,b --controls u. "
            f"Its columns are: {', '.join(table.names[:20])}."
        )
    # In a record, NAME.used is the reading that the policy acted on. It is empty when the policy did not run.
    roles, record = RecordColumns.of(table), False
    if roles and roles.has_sensors(sensors) and incumbent_actuators(roles):
        return shared_record_episodes(path, roles, selection)
    if roles and roles.has_sensors(sensors):
        table, record, selection = roles.own, True, _select_by_step(roles.own, selection)
        inputs = [roles.used.column(name + USED) for name in sensors]
        outputs = {name: roles.commands.field(name) for name in controls}
    else:
        inputs = [table.column(name) for name in sensors]
        outputs = {name: table.field(name) for name in controls}
    commands = list(chain(*outputs.values()))
    if both := set(inputs) & set(commands):
        raise InputError(
            f'{table.label}: "{table.names[min(both)]}" is a sensor and a control. Name it once.'
        )
    logged = read_segments(table, inputs, commands, selection.period, selection.time)
    if logged.step_s and selection.period and logged.step_s > MAX_ROW_SPACING * selection.period:
        raise InputError(
            f"{table.label}: its rows are {logged.step_s:g} s apart, too far for a period of "
            f"{selection.period:g} s. Log it faster, "
            f"or give --time {NO_TIME_COLUMN} to take each row as one step."
        )
    names = [name for name, columns in outputs.items() for _ in columns]
    segments = [_trim_ends(table, segment, [*sensors, *names], record) for segment in logged.episodes]
    segments = _drop_single_rows(table, [piece for segment in segments for piece in _split_at_gaps(segment)])
    units = {
        name: table.unit(column) for name, column in zip([*sensors, *names], inputs + commands, strict=True)
    }
    ends = np.cumsum([len(columns) for columns in outputs.values()])

    episodes = []
    for segment in segments:
        readings, sent = _fill_gaps(segment, _fill_single_commands(table, names, segment))
        fields = {
            name: Field(values.shape[1], partial(np.array, values))
            for name, values in zip(outputs, np.hsplit(sent, ends[:-1]), strict=True)
        }
        label = table.label if len(segments) == 1 else f"{table.label}, from {table.row(segment.lines[0])}"
        period_s = logged.step_s and (selection.period or logged.step_s)
        episodes.append(Episode(path, label, sensors, readings, fields, period_s=period_s, units=units))
    return [replace(episode, by_policy=True) for episode in episodes] if roles else episodes


def _select_by_step(table: LogTable, selection: DataSelection) -> DataSelection:
    """Use a record's `step` column as its time: each row is one tick, whatever the clock did meanwhile."""
    values, lines = table.read([table.column("time")])
    dated = np.isfinite(values[:, 0])
    times = values[dated, 0]
    check_countable(table, "time", times, lines[dated])
    period_s = usual_step(times) if (np.diff(times) > 0).any() else None
    return replace(selection, time=selection.time or "step", period=selection.period or period_s)


def _trim_ends(table: LogTable, segment: Segment, channels: list[str], record: bool) -> Segment:
    """Drop the rows at each end that do not show the expert at work.

    A log may begin before every sensor has reported, and a record ends on safe values. Safe values in the
    middle of a record are refused.
    """
    has_reading, has_command = np.isfinite(segment.readings), np.isfinite(segment.commands)
    present = np.hstack([has_reading, has_command])
    if not (filled := present.any(axis=0)).all():
        raise InputError(
            f'{table.label}: column "{channels[int(filled.argmin())]}" is empty from '
            f"{table.row(segment.lines[0])} to {segment.lines[-1]}. Leave out that channel, or those rows."
        )
    start = int(present.argmax(axis=0).max())  # by this row, every channel has had a value
    after_last_reading = int(np.flip(has_reading.any(axis=1)).argmax())
    after_last_command = int(np.flip(has_command.all(axis=1)).argmax())
    stop = len(present) - max(after_last_reading, after_last_command)
    if not record and (left := len(present) - max(stop - start, 0)):
        log.info("%s: rows at the ends that lack a channel, and are left out: %d.", table.label, left)
    segment = segment.cut(start, stop)
    if record and (in_safe_mode := ~has_reading[start:stop].any(axis=1)).any():
        raise InputError(
            f"{table.label}: from {table.row(segment.lines[in_safe_mode.argmax()])} it holds safe values, "
            "which teach nothing. Split the file into two episodes there."
        )
    return segment


def _split_at_gaps(segment: Segment) -> Iterator[Segment]:
    breaks = np.flatnonzero(np.diff(segment.numbers) > MAX_GAP_STEPS + 1) + 1
    for start, stop in pairwise([0, *breaks, len(segment.numbers)]):
        yield segment.cut(start, stop)


def _drop_single_rows(table: LogTable, segments: list[Segment]) -> list[Segment]:
    """Drop segments too short to be episodes, and tell the user if the log was cut."""
    usable = [segment for segment in segments if len(segment.lines) > 1]
    if not usable:
        raise InputError(
            f"{table.label}: has no two rows of one episode. Log for longer, or check its time, and any "
            "column named episode, trial, trajectory or run."
        )
    if len(segments) > 1:
        log.warning(
            "%s: is cut into episodes where its time restarts or breaks off, or an episode column changes, "
            "first at %s. Episodes: %d. Single rows left out: %d.",
            table.label,
            table.row(segments[1].lines[0]),
            len(usable),
            len(segments) - len(usable),
        )
    return usable


def _fill_single_commands(table: LogTable, names: list[str], segment: Segment) -> Float64:
    """Return the commands, with each single missing one replaced by the one before.

    A logger that just misses a command leaves a hole of one row. A longer hole is refused.
    """
    holes = ~np.isfinite(segment.commands)
    if not holes.any():
        return segment.commands
    commands = np.where(holes, np.vstack([segment.commands[:1], segment.commands[:-1]]), segment.commands)
    if (left := ~np.isfinite(commands)).any():
        row, column = np.argwhere(left)[0]
        raise InputError(
            f'{table.label}: {table.row(segment.lines[row])} has no number for "{names[column]}". '
            "Fill it in, or split the file into two episodes there."
        )
    row, column = np.argwhere(holes)[0]
    log.warning(
        '%s: "%s" is empty in %d single rows, first at %s. The command before stands for each.',
        table.label,
        names[column],
        holes[:, column].sum(),
        table.row(segment.lines[row]),
    )
    return commands


def _fill_gaps(segment: Segment, commands: Float64) -> tuple[Float64, Float64]:
    """Return readings and commands with a row for every step.

    At a step for which the log has no row, the readings are missing and the last command holds.
    """
    numbers = segment.numbers - segment.numbers[0]
    readings = np.full((numbers[-1] + 1, segment.readings.shape[1]), np.nan)
    readings[numbers] = segment.readings
    return readings, commands[np.searchsorted(numbers, np.arange(len(readings)), "right") - 1]

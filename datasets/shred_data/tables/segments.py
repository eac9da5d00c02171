"""Cuts a log into segments, one for each episode, and resamples each to one row a step."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, pairwise

import numpy as np

from shred_common.arrays import Float64
from shred_common.errors import InputError
from shred_common.periods import same_period
from shred_data.tables.column_names import EPISODE_COLUMNS
from shred_data.tables.messages import TimedRows, pacing_rows, steps_from_changes, steps_from_messages
from shred_data.tables.resample import (
    NEGLIGIBLE_JITTER,
    Flags,
    Indices,
    episode_numbers,
    sample,
    step_numbers,
    usual_step,
)
from shred_data.tables.table import LineNumbers, LogTable
from shred_data.tables.time_column import MAX_STEPS, NO_TIME_COLUMN, TimeColumn

RESTART_STEPS = 5  # time that falls by more has restarted, and by less is out of order

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Segment:
    """One episode's steps. Those for which the log has no row are left out."""

    numbers: Indices  # of the steps, rising
    lines: LineNumbers  # where each step is in the file
    readings: Float64  # (steps, sensors), NaN where missing
    commands: Float64  # (steps, command columns), NaN where missing

    def cut(self, start: int, stop: int) -> "Segment":
        rows = slice(start, stop)
        return Segment(self.numbers[rows], self.lines[rows], self.readings[rows], self.commands[rows])


@dataclass(frozen=True)
class SegmentedLog:
    """A log's segments, in order."""

    episodes: list[Segment]
    step_s: float | None  # between the log's own rows, if it has a time


def read_segments(
    table: LogTable, sensors: Sequence[int], commands: Sequence[int], period_s: float | None, time: str | None
) -> SegmentedLog:
    """Read columns of a log, cut them where an episode ends, and resample them.

    An episode ends where time restarts, or where a column named in `EPISODE_COLUMNS` changes.

    Args:
        table: The log.
        sensors: The indices of the columns that hold readings.
        commands: The indices of the columns that hold commands. There may be none.
        period_s: The period to resample to, or None for the log's own.
        time: The user's choice of time column. See `TimeColumn.find`.

    Raises:
        InputError: A cell is not a number, or the time is missing, ambiguous or out of order.
    """
    time_column = TimeColumn.find(table, {*sensors, *commands}, time, period_s)
    rows, time_column = _read_rows(table, sensors, commands, time_column, period_s)
    times, lines, restarts, step_s = rows.times, rows.lines, np.diff(rows.episodes) > 0, None
    paced = np.ones(len(lines), bool)  # the rows that should be one step apart
    if time_column:
        times = _refine_coarse_times(time_column, times, lines, np.hstack([rows.readings, rows.commands]))
        pacing = None if commands else pacing_rows(rows.readings, rows.commands)
        if pacing is not None and (np.diff(times[pacing]) > 0).any():
            paced = pacing
        step_s = usual_step(times[paced])
        restarts = restarts | _time_restarts(time_column, times, lines, step_s, restarts)

    # With no time column, each row is one step.
    spacing = step_s or 1.0
    period = period_s if step_s and period_s else spacing
    if np.ptp(times) > MAX_STEPS * period:
        raise InputError(
            f"{table.label}: spans {np.ptp(times):g} s, which is too many steps of {period:g} s to count. "
            "Check the period, and the unit of its time."
        )
    episodes, jitter_s = [], 0.0
    for start, stop in pairwise([0, *np.flatnonzero(restarts) + 1, len(lines)]):
        readings, sent = rows.readings[start:stop], rows.commands[start:stop]
        numbers = step_numbers(times[start:stop], spacing, period)
        steps = sample(numbers, readings, np.asarray(np.isfinite(sent).all(axis=1)))
        episodes.append(
            Segment(steps.numbers, lines[start:stop][steps.rows], steps.readings, sent[steps.rows])
        )
        intervals = np.diff(times[start:stop][paced[start:stop]])
        jitter_s = max(jitter_s, np.abs(intervals - spacing).max(initial=0))
    if step_s and (jitter_s > NEGLIGIBLE_JITTER * step_s or not same_period(step_s, period)):
        _warn_resampled(table, episodes, int(paced.sum()), step_s, period)
    return SegmentedLog(episodes, step_s)


def _read_rows(
    table: LogTable,
    sensors: Sequence[int],
    commands: Sequence[int],
    time_column: TimeColumn | None,
    period_s: float | None,
) -> tuple[TimedRows, TimeColumn | None]:
    """Read the rows, oldest first, with a step's messages gathered into one. Also return their time column.

    If they have none, their times count them.
    """
    channels = [*sensors, *commands]
    episode_index = next((c for c in chain(*map(table.alike, EPISODE_COLUMNS)) if c not in channels), None)
    time_index = time_column.column if time_column else None
    extra = [column for column in (time_index, episode_index) if column is not None]
    values, lines = table.read([*channels, *extra], time_index, episode_index)
    if (commands or time_column) and (filled := ~np.isnan(values).all(axis=1)).any():
        values, lines = values[filled], lines[filled]
    readings, sent, others = np.hsplit(values, [len(sensors), len(channels)])
    episodes = np.zeros(len(lines), np.int64) if episode_index is None else episode_numbers(others[:, -1])
    rows = TimedRows(np.arange(len(lines), dtype=np.float64), lines, readings, sent, episodes)
    pacing = pacing_rows(readings, sent)
    if time_column is None or len(lines) < 2 or time_column.is_temperature(others[:, 0]):
        if commands and pacing is not None:
            rows = steps_from_messages(table.label, rows, None)
        return replace(rows, times=np.arange(len(rows.times), dtype=np.float64)), None

    rows = replace(rows, times=time_column.seconds(others[:, 0], lines, period_s, pacing))
    if rows.times[-1] < 0 and (np.diff(rows.times) <= 0).all():
        log.warning("%s: has its newest row first, so it is read from the end.", table.label)
        rows = replace(rows, episodes=-episodes)[::-1]
    if table.source.header.changes_only:
        rows = steps_from_changes(table.label, rows, period_s)
    elif commands and pacing is not None:
        rows = steps_from_messages(table.label, rows, period_s)
    return rows, time_column


def _refine_coarse_times(
    time_column: TimeColumn, times: Float64, lines: LineNumbers, values: Float64
) -> Float64:
    """Space the rows evenly if their timestamps are too coarse, such as whole seconds at 50 Hz.

    Other times are returned as they are. Coarse ones that even spacing does not fit are refused.
    """
    changes = np.flatnonzero(np.diff(times)) + 1
    row_for_each_channel = len(changes) and np.isfinite(values).mean() <= 0.5
    if len(changes) > 0.7 * (len(times) - 1) or row_for_each_channel:
        if (np.diff(times) > 0).any():
            return times
    elif len(changes) > 1:
        step = (times[changes[-1]] - times[changes[0]]) / (changes[-1] - changes[0])
        even = times[changes[0]] + step * (np.arange(len(times)) - changes[0])
        if step > 0 and np.abs(even - times).max() < 1.5 * np.median(np.diff(times)[changes - 1]):
            message = '%s: "%s" is coarser than the rows, which are taken as %.4g s apart.'
            log.warning(message, time_column.table.label, time_column.name, step)
            return np.asarray(even)
    raise _out_of_order(time_column, lines[(np.diff(times) <= 0).argmax() + 1])


def _time_restarts(
    time_column: TimeColumn, times: Float64, lines: LineNumbers, step_s: float, new_episode: Flags
) -> Flags:
    """Whether time starts again after each row. A smaller step backwards is refused."""
    steps = np.diff(times)
    restarted = (steps < -RESTART_STEPS * step_s) | ((steps < 0) & (times[1:] <= times[0]))
    if (out_of_order := (steps < 0) & ~restarted & ~new_episode).any():
        raise _out_of_order(time_column, lines[out_of_order.argmax() + 1])
    return np.asarray(restarted)


def _out_of_order(time_column: TimeColumn, line: int) -> InputError:
    table = time_column.table
    return InputError(
        f'{table.label}: "{time_column.name}" does not increase at {table.row(line)}. '
        f"Sort the rows by time, or give --time {NO_TIME_COLUMN} to take each as one step."
    )


def _warn_resampled(
    table: LogTable, episodes: Sequence[Segment], rows: int, step_s: float, period_s: float
) -> None:
    gaps = [(segment.lines[1:], np.diff(segment.numbers) - 1) for segment in episodes]
    after, missing = (np.concatenate(column) for column in zip(*gaps, strict=True))
    text = f"{table.label}: resampled to {period_s:g} s, from {rows} rows about {step_s:g} s apart."
    if (surplus := rows - sum(len(segment.numbers) for segment in episodes)) > 0:
        text += f" Rows that gave way to a newer one in the same step: {surplus}."
    if missing.any():
        text += (
            f" Steps with no row: {missing.sum()}, first before {table.row(after[(missing > 0).argmax()])}."
        )
    log.warning("%s", text)

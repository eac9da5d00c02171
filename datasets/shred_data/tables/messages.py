"""Turns a log with a row for each message, or for each change of a value, into one with a row for each step.

The controller's commands mark its steps. Each step takes the newest readings that came before its command.
"""

import logging
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from shred_common.arrays import Float64
from shred_common.errors import InputError
from shred_data.tables.resample import MAX_ROW_SPACING, Flags, Indices, newest_readings, usual_step
from shred_data.tables.table import LineNumbers, check_size

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TimedRows:
    """The rows of a log, oldest first."""

    times: Float64
    lines: LineNumbers
    readings: Float64  # (rows, sensors), NaN where a row has none
    commands: Float64  # (rows, command columns), likewise
    episodes: Indices  # rises by one where an episode column changes

    def __getitem__(self, rows: slice | Indices) -> "TimedRows":
        return TimedRows(*(column[rows] for column in vars(self).values()))


def pacing_rows(readings: Float64, commands: Float64) -> Flags | None:
    """The rows of the most frequent command, or None unless the log has a row for each message.

    With no commands, the most frequent sensor stands in.
    """
    read, sent = np.isfinite(readings), np.isfinite(commands if commands.size else readings)
    if sent.sum(axis=0).min() < 2:
        return None
    pacing = _busiest(sent)
    first, last = np.flatnonzero(pacing)[[0, -1]]
    complete = sent[first : last + 1].all(axis=1)
    if not commands.size:
        return None if complete.any() else pacing
    if read.any() and not read[pacing].any():
        return pacing
    read = read[first : last + 1]
    # A log with a row for each step may lack every second command, but no more.
    has_rows_of_its_own = read[~complete].sum(axis=0) > 0.75 * read.sum(axis=0)
    return pacing if complete.mean() < 0.45 or has_rows_of_its_own.any() else None


def steps_from_messages(label: str, rows: TimedRows, period_s: float | None) -> TimedRows:
    """Make a row for each command. If `period_s` is shorter than that, make one each period instead.

    Raises:
        InputError: There is no period, and the commands are too uneven to give one.
    """
    reading_times, command_times = (
        rows.times[_busiest(np.isfinite(values))] for values in (rows.readings, rows.commands)
    )
    runs = _runs(rows, min(_spacing(reading_times), _spacing(command_times)))
    if not period_s and not _is_even(command_times):
        raise InputError(
            f"{label}: has a row for each message, and its commands come at uneven times. Give --period."
        )
    if period_s and _spacing(reading_times) <= MAX_ROW_SPACING * period_s < _spacing(command_times):
        log.warning("%s: has fewer commands than steps, so each is held until the next.", label)
        steps = [_each_period(label, run, period_s) for run in runs]
    else:
        log.info("%s: has a row for each message. A step is a command and the readings before it.", label)
        steps = list(map(_each_command, runs))
    if sum(len(each.times) for each in steps) < 2:
        raise InputError(f"{label}: has no two steps with every channel. Sort its rows by time, or log more.")
    return TimedRows(*map(np.concatenate, zip(*(vars(each).values() for each in steps), strict=True)))


def steps_from_changes(label: str, rows: TimedRows, period_s: float | None) -> TimedRows:
    """Make a row each period, from rows that hold every value as it stood after one of them changed.

    Raises:
        InputError: There is no period, and no value changes evenly enough to give one.
    """
    values = np.nan_to_num(np.hstack([rows.readings, rows.commands]), nan=np.finfo(np.float64).max)
    changed = values != np.vstack([values[:1], values[:-1]])
    if not period_s:
        if not _is_even(times := rows.times[_busiest(changed)]):
            raise InputError(
                f"{label}: logs a value only when it changes, so it has no period. Give --period."
            )
        period_s = usual_step(times)
    log.info("%s: logs a value only when it changes, so each is held until the next.", label)
    rows = rows[(start := int(np.isfinite(rows.commands).all(axis=1).argmax())) :]
    commanded = changed[start:, rows.readings.shape[1] :].any(axis=1)
    times, last_rows = _grid(label, rows.times, commanded, period_s)
    if len(times) < 2:
        raise InputError(f"{label}: spans less than two steps of {period_s:g} s. Check the period.")
    steps = rows[last_rows]
    return TimedRows(times, steps.lines, steps.readings, steps.commands, steps.episodes)


def _runs(rows: TimedRows, step_s: float) -> list[TimedRows]:
    """Cut the rows where time restarts or the episode changes, and keep those with readings and commands.

    Messages of one step may be logged out of order, so each run is sorted.
    """
    restarts = np.flatnonzero((np.diff(rows.times) <= -step_s) | (np.diff(rows.episodes) > 0)) + 1
    runs = [rows[start:stop] for start, stop in pairwise([0, *restarts, len(rows.times)])]
    return [
        run[np.argsort(run.times, kind="stable")]
        for run in runs
        if np.isfinite(run.commands).any(axis=0).all() and np.isfinite(run.readings).any()
    ]


def _each_command(run: TimedRows) -> TimedRows:
    """A row for each message of the most frequent command. The others join the step that is nearest."""
    sent = np.isfinite(run.commands)
    # Where many commands share a time, only the order of the rows tells which are near each other.
    coarse = np.mean(np.diff(run.times[_busiest(sent)], prepend=-np.inf) == 0) > 0.1
    times = np.arange(len(run.times), dtype=np.float64) if coarse else run.times
    ends = np.flatnonzero(sent[:, _last_of_step(times, sent)])
    deadlines = times[ends] + np.nan_to_num(_spacing(times[ends]) / 2, posinf=0)
    commands = np.full((len(ends), sent.shape[1]), np.nan)
    for column, own in enumerate(sent.T):
        newest = np.searchsorted(times[own], deadlines) - 1
        newest = np.where(own[ends], own.cumsum()[ends] - 1, newest)
        held = (newest >= 0) & (times[ends] - times[own][newest] <= MAX_ROW_SPACING * _spacing(times[own]))
        commands[held, column] = run.commands[own, column][newest[held]]
    steps = run[ends]
    return TimedRows(steps.times, steps.lines, newest_readings(run.readings, ends), commands, steps.episodes)


def _each_period(label: str, run: TimedRows, period_s: float) -> TimedRows:
    """A row each period from the first command on, with the commands held."""
    sent = np.isfinite(run.commands)
    start = int(sent.argmax(axis=0).max())
    times, ends = _grid(label, run.times[start:], np.asarray(sent[start:].any(axis=1)), period_s)
    ends += start
    newest = np.maximum.accumulate(np.where(sent, np.arange(len(sent))[:, None], 0))[ends]
    commands = np.take_along_axis(run.commands, newest, axis=0)
    return TimedRows(
        times, run.lines[ends], newest_readings(run.readings, ends), commands, run.episodes[ends]
    )


def _grid(label: str, times: Float64, commanded: Flags, period_s: float) -> tuple[Float64, Indices]:
    """Times one period apart, and the last row that each may use.

    A step ends at a command if one is near, so that jitter never parts a command from its readings. With no
    commands at all it ends a little late, for the same reason.
    """
    check_size(label, count := (times[-1] - times[0]) / period_s)
    grid = times[0] + period_s * np.arange(round(count) + 1)
    nearest = _nearest(times[commanded], grid) if commanded.any() else grid + period_s / 4
    ends = np.where(abs(nearest - grid) < period_s / 2, nearest, grid + 1e-6 * period_s)
    return grid, np.searchsorted(times, ends, "right") - 1


def _last_of_step(times: Float64, sent: Flags) -> int:
    """Of the commands that are sent at every step, the one that is sent last."""
    counts, reference = sent.sum(axis=0), times[_busiest(sent)]

    def lateness(column: int) -> tuple[float, int]:
        own = times[sent[:, column]]
        return float(np.median(own - _nearest(reference, own))), column

    return max(map(int, np.flatnonzero(counts >= 0.9 * counts.max())), key=lateness)


def _nearest(times: Float64, targets: Float64) -> Float64:
    return times[np.searchsorted((times[1:] + times[:-1]) / 2, targets)]


def _busiest(present: Flags) -> Flags:
    """The column that is true most often."""
    return present[:, present.sum(axis=0).argmax()]


def _spacing(times: Float64) -> float:
    """The median time between messages, which is infinite if there is only one."""
    steps = np.diff(times)
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else np.inf


def _is_even(times: Float64) -> bool:
    steps = np.diff(times)
    return bool((steps > 0).any() and np.mean(abs(steps[steps > 0] / _spacing(times) - 1) < 0.3) > 0.5)

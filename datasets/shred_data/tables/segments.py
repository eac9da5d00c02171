"""A log's readings and commands as episodes, one row a step."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np

from shred_common.arrays import Float64
from shred_common.errors import InputError
from shred_common.periods import same_period
from shred_data.tables.resample import EVEN, Flags, Indices, sample, step_numbers, usual_step
from shred_data.tables.table import LineNumbers, LogTable
from shred_data.tables.time_column import NO_TIME_COLUMN, TimeColumn

TAGS = [f"{word}{end}" for word in ("episode", "trial", "trajectory", "run") for end in ("", " id")]
RESTART = 5  # steps. Time that falls by more has started again, and by less is out of order

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Segment:
    """One episode's steps. Those for which the log has no row are left out."""

    numbers: Indices
    lines: LineNumbers
    readings: Float64
    commands: Float64

    def cut(self, start: int, stop: int) -> "Segment":
        return Segment(*(column[start:stop] for column in vars(self).values()))


@dataclass(frozen=True)
class SegmentedLog:
    episodes: list[Segment]
    step_s: float | None  # between the log's own rows, if it has a time


def read_segments(
    table: LogTable, sensors: Sequence[int], commands: Sequence[int], period_s: float | None, time: str | None
) -> SegmentedLog:
    """These columns, at `period_s` or else at the log's own pace. time: see `TimeColumn.find`."""
    taken = {*sensors, *commands}
    clock = TimeColumn.find(table, taken, time)
    tag = next((c for c in chain(*map(table.alike, TAGS)) if c not in taken), None)
    timed = clock.column if clock else None
    extra = [column for column in (timed, tag) if column is not None]
    values, lines = table.read([*sensors, *commands, *extra], timed, tag)
    if (commands or clock) and (filled := ~np.isnan(values).all(axis=1)).any():
        values, lines = values[filled], lines[filled]
    width = len(sensors) + len(commands)
    restarts = np.zeros(len(lines) - 1, bool) if tag is None else _changes(values[:, -1])
    if clock is None or len(lines) < 2 or clock.is_temperature(values[:, width]):
        times, step_s = np.arange(len(lines), dtype=np.float64), None
    else:
        times = clock.seconds(values[:, width], lines, period_s)
        if times[-1] < 0 and (np.diff(times) <= 0).all():
            log.warning("%s: has its newest row first, so it is read from the end.", table.label)
            times, values, lines, restarts = times[::-1], values[::-1], lines[::-1], restarts[::-1]
        times = _spread(clock, times, lines, values[:, :width])
        step_s = usual_step(times)
        restarts = restarts | _restarts(clock, times, lines, step_s, restarts)

    episodes, jitter_s = [], 0.0
    for start, stop in pairwise([0, *np.flatnonzero(restarts) + 1, len(lines)]):
        readings, sent = np.hsplit(values[start:stop, :width], [len(sensors)])
        numbers = step_numbers(times[start:stop], step_s or 1.0, (step_s and period_s) or step_s or 1.0)
        steps = sample(numbers, readings, np.asarray(np.isfinite(sent).all(axis=1)))
        episodes.append(
            Segment(steps.numbers, lines[start:stop][steps.rows], steps.readings, sent[steps.rows])
        )
        jitter_s = max(jitter_s, np.abs(np.diff(times[start:stop]) - (step_s or 1.0)).max(initial=0))
    if step_s and (jitter_s > EVEN * step_s or not same_period(step_s, period_s or step_s)):
        _say_resampled(table, episodes, len(lines), step_s, period_s or step_s)
    return SegmentedLog(episodes, step_s)


def _changes(tags: Float64) -> Flags:
    """Between one row and the next. An empty cell goes on with the episode above it."""
    held = tags[np.maximum.accumulate(np.where(np.isnan(tags), 0, np.arange(len(tags))))]
    return np.asarray((held[1:] != held[:-1]) & ~np.isnan(held[1:]))


def _spread(clock: TimeColumn, times: Float64, lines: LineNumbers, values: Float64) -> Float64:
    """Stamps that are coarser than the rows, such as whole seconds at 50 Hz, made even where that fits."""
    ticks = np.flatnonzero(np.diff(times)) + 1
    row_for_each_channel = len(ticks) and np.isfinite(values).mean() <= 0.5
    if len(ticks) > 0.7 * (len(times) - 1) or row_for_each_channel:
        if (np.diff(times) > 0).any():
            return times
    elif len(ticks) > 1:
        step = (times[ticks[-1]] - times[ticks[0]]) / (ticks[-1] - ticks[0])
        even = times[ticks[0]] + step * (np.arange(len(times)) - ticks[0])
        if step > 0 and np.abs(even - times).max() < 1.5 * np.median(np.diff(times)[ticks - 1]):
            message = '%s: "%s" is coarser than the rows, which are taken as %.4g s apart.'
            log.warning(message, clock.table.label, clock.name, step)
            return np.asarray(even)
    raise _out_of_order(clock, lines[(np.diff(times) <= 0).argmax() + 1])


def _restarts(clock: TimeColumn, times: Float64, lines: LineNumbers, step_s: float, tagged: Flags) -> Flags:
    steps = np.diff(times)
    again = (steps < -RESTART * step_s) | ((steps < 0) & (times[1:] <= times[0]))
    if (astray := (steps < 0) & ~again & ~tagged).any():
        raise _out_of_order(clock, lines[astray.argmax() + 1])
    return np.asarray(again)


def _out_of_order(clock: TimeColumn, line: int) -> InputError:
    return InputError(
        f'{clock.table.label}: "{clock.name}" does not increase at {clock.table.row(line)}. '
        f"Sort the rows by time, or give --time {NO_TIME_COLUMN} to take each as one step."
    )


def _say_resampled(
    table: LogTable, episodes: Sequence[Segment], rows: int, step_s: float, period_s: float
) -> None:
    gaps = [(part.lines[1:], np.diff(part.numbers) - 1) for part in episodes]
    after, missing = (np.concatenate(column) for column in zip(*gaps, strict=True))
    text = f"{table.label}: resampled to {period_s:g} s, from {rows} rows about {step_s:g} s apart."
    if surplus := rows - sum(len(part.numbers) for part in episodes):
        text += f" Rows that gave way to a newer one in the same step: {surplus}."
    if missing.any():
        text += (
            f" Steps with no row: {missing.sum()}, first before {table.row(after[(missing > 0).argmax()])}."
        )
    log.warning("%s", text)

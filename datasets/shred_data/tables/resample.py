"""Rows at uneven times onto steps of one period, as a running controller would have met them.

Nothing is interpolated. A step takes the newest reading of each sensor that came since the step before, and
no later than the step's own command.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from shred_common.arrays import Float64
from shred_common.periods import same_period

EVEN = 0.01  # of a step: jitter below this is the rounding of the stamps

Indices = NDArray[np.int64]
Flags = NDArray[np.bool_]


class Steps(NamedTuple):
    """The steps that have a row, in order."""

    numbers: Indices  # from 0. A gap leaves some out
    rows: Indices  # the last row that each may draw on
    readings: Float64


def usual_step(times: Float64) -> float:
    """The time between rows, gaps aside, with no more digits than the jitter allows."""
    steps = np.diff(times)
    steps = steps[steps > 0]
    rough = float(steps[steps < 1.75 * np.median(steps)].mean())
    counts = np.diff(_tracked(times / rough))
    steps = np.diff(times)[near := (counts <= 3) & (np.diff(times) >= 0)]
    step = float(steps.sum() / counts[near].sum()) if counts[near].any() else rough
    doubt = 2 * float(np.std(steps - step * counts[near])) / math.sqrt(len(steps))
    roundings = (float(f"{step:.{digits}g}") for digits in (1, 2, 3))
    return next((r for r in roundings if abs(r - step) <= min(doubt, step / 100)), float(f"{step:.4g}"))


def step_numbers(times: Float64, step_s: float, period_s: float) -> Indices:
    """The step in which each row falls. step_s: the log's own."""
    if same_period(step_s, period_s):
        return _tracked(times / step_s)
    # Each step closes half a row late, so that jitter does not move a row to the next.
    return np.asarray(np.ceil((times - times[0] - min(step_s, period_s) / 2) / period_s), np.int64)


def sample(numbers: Indices, readings: Float64, commanded: Flags) -> Steps:
    """numbers: each row's step. commanded: whether it holds a command."""
    index = np.arange(len(numbers))
    ends = np.flatnonzero(np.diff(numbers, append=numbers[-1] + 1))
    starts = np.r_[0, ends[:-1] + 1]
    last_command = np.maximum.accumulate(np.where(commanded, index, -1))[ends]
    rows = np.where(last_command >= starts, last_command, ends)
    newest = np.maximum.accumulate(np.where(np.isfinite(readings), index[:, None], -1))[rows]
    fresh = newest > np.r_[-1, rows[:-1]][:, None]
    return Steps(numbers[ends], rows, np.where(fresh, np.take_along_axis(readings, newest, axis=0), np.nan))


def _tracked(times: Float64) -> Indices:
    """Step numbers for times in periods, from a logger whose beat may jitter and drift."""
    counts = np.rint(np.diff(times))
    if (counts == 1).all():
        return np.arange(len(times))
    # Rounding each interval suits a loop that sleeps, and following the mean phase suits a noisy stamp.
    choices = np.r_[0, counts.cumsum()], _phase_locked(times)
    return min(choices, key=lambda numbers: np.sum(np.diff(numbers) != 1)).astype(np.int64)


def _phase_locked(times: Float64) -> Float64:
    phase, numbers = float(np.angle(np.exp(2j * np.pi * times[:12]).sum())) / (2 * np.pi), []
    for time in times.tolist():
        numbers.append(round(time - phase))
        phase += 0.1 * (time - phase - numbers[-1])
    return np.maximum.accumulate(np.array(numbers, np.float64) - numbers[0])

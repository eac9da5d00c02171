"""Causal resampling: rows at uneven times become the steps that a running controller would have seen.

Nothing is interpolated. A step takes the newest reading of each sensor that came since the step before, and
no later than the step's own command.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from shred_common.arrays import Float64
from shred_common.periods import same_period

MAX_ROW_SPACING = 1.5  # periods between rows
NEGLIGIBLE_JITTER = 0.01  # of a step: jitter below this is the rounding of the timestamps

Indices = NDArray[np.int64]
Flags = NDArray[np.bool_]


class SampledSteps(NamedTuple):
    """The steps that have a row, in order."""

    numbers: Indices  # from 0. A gap leaves some out
    rows: Indices  # the last row of the log that each step may use
    readings: Float64  # (steps, sensors), NaN where no new reading came


def usual_step(times: Float64) -> float:
    """Estimate the time between rows, ignoring gaps, with no more digits than the jitter justifies."""
    steps = np.diff(times)
    steps = steps[steps > 0]
    rough = float(steps[steps < 1.75 * np.median(steps)].mean())
    counts = np.diff(_nearest_steps(times / rough))
    near = (counts <= 3) & (np.diff(times) >= 0)  # neither a long gap nor a restart
    steps = np.diff(times)[near]
    step = float(steps.sum() / counts[near].sum()) if counts[near].any() else rough
    uncertainty = 2 * float(np.std(steps - step * counts[near])) / math.sqrt(len(steps))
    roundings = (float(f"{step:.{digits}g}") for digits in (1, 2, 3))
    return next((r for r in roundings if abs(r - step) <= min(uncertainty, step / 100)), float(f"{step:.4g}"))


def step_numbers(times: Float64, step_s: float, period_s: float) -> Indices:
    """Number the step of `period_s` in which each row falls. `step_s` is the log's own row spacing."""
    if same_period(step_s, period_s):
        return _nearest_steps(times / step_s)
    # Each step closes half a row late, so that jitter does not move a row to the next.
    return np.asarray(np.ceil((times - times[0] - min(step_s, period_s) / 2) / period_s), np.int64)


def sample(numbers: Indices, readings: Float64, has_command: Flags) -> SampledSteps:
    """Pick the readings of each step.

    Args:
        numbers: Each row's step number, never decreasing.
        readings: (rows, sensors), NaN where missing.
        has_command: Whether each row holds a command.
    """
    index = np.arange(len(numbers))
    ends = np.flatnonzero(np.diff(numbers, append=numbers[-1] + 1))
    starts = np.r_[0, ends[:-1] + 1]
    last_command = np.maximum.accumulate(np.where(has_command, index, -1))[ends]
    rows = np.where(last_command >= starts, last_command, ends)
    return SampledSteps(numbers[ends], rows, newest_readings(readings, rows))


def newest_readings(readings: Float64, rows: Indices) -> Float64:
    """Each sensor's newest reading up to each of `rows`, or NaN if it had none since the one before."""
    index = np.arange(len(readings))
    newest = np.maximum.accumulate(np.where(np.isfinite(readings), index[:, None], -1))[rows]
    fresh = newest > np.r_[-1, rows[:-1]][:, None]
    return np.where(fresh, np.take_along_axis(readings, newest, axis=0), np.nan)


def episode_numbers(episode_ids: Float64) -> Indices:
    """Count the changes of an episode column, up to each row. An empty cell continues the one above."""
    last_stated = np.maximum.accumulate(np.where(np.isnan(episode_ids), 0, np.arange(len(episode_ids))))
    filled = episode_ids[last_stated]
    return np.asarray(np.r_[0, ((filled[1:] != filled[:-1]) & ~np.isnan(filled[1:])).cumsum()])


def _nearest_steps(times: Float64) -> Indices:
    """Step numbers for `times`, which are in periods, from a logger whose rate may jitter and drift."""
    counts = np.rint(np.diff(times))
    if (counts == 1).all():
        return np.arange(len(times))
    # Rounding each interval suits a loop that sleeps, and following the mean phase suits noisy timestamps.
    choices = np.r_[0, counts.cumsum()], _phase_locked(times)
    return min(choices, key=lambda numbers: np.sum(np.diff(numbers) != 1)).astype(np.int64)


def _phase_locked(times: Float64) -> Float64:
    """Round each time to a step, following the slow drift of its phase as a phase-locked loop does."""
    phase, numbers = float(np.angle(np.exp(2j * np.pi * times[:12]).sum())) / (2 * np.pi), []
    for time in times.tolist():
        numbers.append(round(time - phase))
        phase += 0.1 * (time - phase - numbers[-1])
    return np.maximum.accumulate(np.array(numbers, np.float64) - numbers[0])

"""Sample a rig once a period while another controller drives it, for `shred-edge record`."""

import math
from collections.abc import Iterator

import numpy as np

from shred_bridge.rig import Rig
from shred_common import clock
from shred_common.arrays import Float64

STOP_CHECK_S = 0.1  # the longest that a call of `stop` goes unnoticed
FIRST_ROW_WAIT_S = 1.0  # from the first value, how long to wait for the other channels


class PassiveSampler:
    """Takes one reading a period from a rig that only listens, until stopped or `duration_s` has passed."""

    def __init__(self, rig: Rig, period_s: float, duration_s: float) -> None:
        self._rig = rig
        self._period_s = period_s
        self._end_s = clock.monotonic() + duration_s

    def stop(self) -> None:
        """End `rows` soon. Safe to call from a signal handler."""
        self._end_s = 0.0

    def rows(self) -> Iterator[tuple[float, Float64]]:
        """Yield the time since the first row, and a reading of shape (channels,) with NaN for gaps.

        Rows begin once every channel has reported, or `FIRST_ROW_WAIT_S` after the first one did.
        """
        first_heard_s = zero_s = math.inf
        for time_s, reading in self._samples():
            if np.isfinite(reading).any():
                first_heard_s = min(first_heard_s, time_s)
            if np.isfinite(reading).all() or time_s - first_heard_s >= FIRST_ROW_WAIT_S:
                zero_s = min(zero_s, time_s)
            if time_s >= zero_s:
                yield time_s - zero_s, reading

    def _samples(self) -> Iterator[tuple[float, Float64]]:
        """Yield one reading a period, skipping any period that was missed.

        A third of a period is allowed for a late reading, and as much again for the other controller's
        answer, so that a reading and its command share a row.
        """
        start_s, slot, grace_s = clock.monotonic(), 0, self._period_s / 3
        while True:
            due_s = start_s + slot * self._period_s
            if any(map(self._rig.wait, self._short_waits(due_s + grace_s))):
                due_s = max(due_s, clock.monotonic() + grace_s)
            for wait_s in self._short_waits(due_s):
                self._rig.idle(wait_s)
            if clock.monotonic() >= self._end_s:
                return
            slot = max(slot, int((clock.monotonic() - start_s) / self._period_s))
            yield slot * self._period_s, self._rig.latest(clocked=True)
            slot += 1

    def _short_waits(self, until_s: float) -> Iterator[float]:
        """Split the time until `until_s` into waits short enough to notice `stop`."""
        while (left_s := min(until_s, self._end_s) - clock.monotonic()) > 0:
            yield min(left_s, STOP_CHECK_S)

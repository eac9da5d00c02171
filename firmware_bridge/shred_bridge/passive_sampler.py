"""A rig under another controller, as one row a period."""

import math
import time
from collections.abc import Iterator

import numpy as np

from shred_bridge.rig import Rig
from shred_common.arrays import Float64

STOP_CHECK_S = 0.1  # the longest wait between two looks at whether to stop

STRAGGLERS_S = 1.0


class PassiveSampler:
    def __init__(self, rig: Rig, period_s: float, duration_s: float) -> None:
        self._rig = rig
        self._period_s = period_s
        self._end_s = time.monotonic() + duration_s

    def stop(self) -> None:
        self._end_s = 0.0

    def rows(self) -> Iterator[tuple[float, Float64]]:
        """From when every channel has been heard, or the first has been kept waiting long enough."""
        first_heard_s = zero_s = math.inf
        for time_s, reading in self._samples():
            if np.isfinite(reading).any():
                first_heard_s = min(first_heard_s, time_s)
            if np.isfinite(reading).all() or time_s - first_heard_s >= STRAGGLERS_S:
                zero_s = min(zero_s, time_s)
            if time_s >= zero_s:
                yield time_s - zero_s, reading

    def _samples(self) -> Iterator[tuple[float, Float64]]:
        """One a period. Waits for a reading that is a little late, and for the command that answers it."""
        start_s, slot, grace_s = time.monotonic(), 0, self._period_s / 3
        while True:
            due_s = start_s + slot * self._period_s
            if any(map(self._rig.wait, self._pauses(due_s + grace_s))):
                due_s = max(due_s, time.monotonic() + grace_s)
            for pause_s in self._pauses(due_s):
                self._rig.idle(pause_s)
            if time.monotonic() >= self._end_s:
                return
            slot = max(slot, int((time.monotonic() - start_s) / self._period_s))
            yield slot * self._period_s, self._rig.latest()
            slot += 1

    def _pauses(self, until_s: float) -> Iterator[float]:
        while (left_s := min(until_s, self._end_s) - time.monotonic()) > 0:
            yield min(left_s, STOP_CHECK_S)

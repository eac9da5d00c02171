"""The test that a release must pass on probation: does its loop keep time? No clock is read, and no file."""

from typing import Any

MAX_SKIPPED_SHARE = 0.1  # of the ticks that were due
MAX_ATTEMPTS = 3  # so that one busy moment on the board does not cost a release


class TimingCheck:
    """Judge a loop by its heartbeats, over consecutive intervals of `duration_s` (at least two periods).

    The loop passes at the first interval in which it skips few enough ticks, and fails after `MAX_ATTEMPTS`
    intervals. The mode plays no part: a loop that waits for its sensors is as steady as any.

    Attributes:
        passed: Whether the loop has passed.
        failure: Why it has failed, or "".
    """

    def __init__(self, duration_s: float, period_s: float) -> None:
        self.passed = False
        self.failure = ""
        self._interval_s = max(duration_s, 2 * period_s)
        self._attempts_left = MAX_ATTEMPTS
        self._start: dict[str, Any] = {}  # the heartbeat that opened this interval

    def add(self, heartbeat: dict[str, Any]) -> None:
        """Take the latest heartbeat: its `time_s`, and its running totals of `ticks` and `skipped`."""
        self._start = self._start or heartbeat
        if heartbeat["time_s"] - self._start["time_s"] < self._interval_s:
            return
        skipped = heartbeat["skipped"] - self._start["skipped"]
        due = heartbeat["ticks"] - self._start["ticks"] + skipped
        self.passed = skipped <= MAX_SKIPPED_SHARE * due
        self._start = heartbeat
        self._attempts_left -= 1
        if not self.passed and not self._attempts_left:
            self.failure = f"its loop could not keep time, and skipped {skipped} of {due} ticks"

"""Tells when readings may have waited in a buffer, because the process stood still. No clock and no I/O."""

import math

MIN_STALL_S = 0.1  # a shorter delay, or one of under a period, is ordinary jitter
# What a broker or a device has held back follows once our own buffers are empty. This long is allowed for it.
SETTLE_PER_STALL, MAX_SETTLE_S = 0.1, 0.25
MAX_BACKLOG_S = 2.0  # input that has not let up by then is a fast sender, and no backlog


class StallDetector:
    """Follows a caller that takes a reading once a period.

    While a process is stopped, swapped out or starved, its input queues up, and afterwards it all seems to
    have just arrived. Even the newest part may be old, since a full buffer takes no more.
    """

    def __init__(self, period_s: float) -> None:
        self._period_s = period_s
        self._taken_s = math.inf
        self._settled_s = self._give_up_s = -math.inf
        self._stalled_s = 0.0  # in all, since the links last caught up
        self._usual_surplus = 0.0  # a moving average, near 1 if the senders are much faster than the caller

    def is_stale(self, now_s: float, unread: bool, surplus: bool) -> bool:
        """Whether what is taken now may be old.

        Args:
            now_s: The time.
            unread: A link still has input.
            surplus: More than one reading has come since the last call, as it does from a backlog.
        """
        stall_s, self._taken_s = now_s - self._taken_s - self._period_s, now_s
        if stall_s > max(self._period_s, MIN_STALL_S):
            self._stalled_s += stall_s
            self._settled_s = now_s + min(SETTLE_PER_STALL * self._stalled_s, MAX_SETTLE_S)
            self._give_up_s = now_s + MAX_BACKLOG_S
        if now_s >= self._give_up_s:
            self._stalled_s = 0.0
            self._usual_surplus += 0.05 * (surplus - self._usual_surplus)
            return False
        catching_up = unread or (surplus and self._usual_surplus < 0.9)
        if not catching_up and now_s + self._period_s / 2 >= self._settled_s:
            self._give_up_s = -math.inf
        return True

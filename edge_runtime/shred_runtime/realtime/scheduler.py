"""When to tick: as a full reading arrives, or at a deadline where none does. No clock and no I/O."""

import math

from shred_bridge.readings.buffer import Arrival

# In periods.
EARLY, LATE = 0.1, 0.3  # the window for a tick, about the time when it is due
STALE = 0.5  # a reading from further before that time is the last tick's straggler. A newer one may follow
SHORTEST = 1 - EARLY - LATE  # between two ticks, even after an overrun
PULL = 0.02  # the most that one tick moves the next, and so the most that senders can change the rate

LEAD_S = 0.001  # a sleep much longer than this leaves the caches cold, and a cold tick takes twice as long


class TickScheduler:
    """Ticks are due a period apart, and are drawn into phase with senders that keep that period.

    The next tick is for the first full reading since `fresh_s`, between `opens_s` and `deadline_s`.
    If there is none by `rehearsal_s`, that is the time to warm the caches.
    """

    def __init__(self, period_s: float, start_s: float) -> None:
        self.skipped = 0
        self.fresh_s, self.rehearsal_s = -math.inf, math.inf
        self.opens_s = self.deadline_s = self._due_s = start_s
        self._period_s = period_s
        self._phased = False
        self._chased = 0.0

    def ticked(self, now_s: float, arrival: Arrival | None) -> None:
        period_s = self._period_s
        if arrival and not self._phased:
            self._due_s, self._phased = now_s, True
        elif arrival and not arrival.surplus:
            self._due_s += period_s * self._pull(math.remainder((arrival.time_s - self._due_s) / period_s, 1))
        # Ticks that have gone by are skipped: a burst of late commands would be worse than none.
        missed = max(int((now_s - self._due_s) / period_s + SHORTEST - LATE), 0)
        self.skipped += missed
        self._due_s += (1 + missed) * period_s
        self.deadline_s = self._due_s + LATE * period_s
        if self._phased:  # until then, the first full reading is taken whenever it comes
            self.fresh_s = self._due_s - STALE * period_s
            self.opens_s = max(self._due_s - EARLY * period_s, now_s + SHORTEST * period_s)
            self.rehearsal_s = self._due_s - LEAD_S if period_s >= 5 * LEAD_S else math.inf

    def _pull(self, phase: float) -> float:
        """A sender that answers our own ticks can never be caught, so the chase ends after a period."""
        self._chased = 0.0 if abs(phase) <= EARLY else self._chased + PULL
        return min(max(phase, -PULL), PULL) if self._chased < 1 else 0.0

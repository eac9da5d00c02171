"""When to tick: as a full reading arrives, or at a deadline where none does. No clock and no I/O."""

from shred_bridge.inbox import Arrival

# In periods.
EARLY, LATE = 0.1, 0.3  # the window for a tick, about the time when it is due
PULL = 0.02  # the most that one tick moves the next, and so the most that senders can change the rate
SHORTEST = 1 - EARLY - LATE  # between two ticks, even after an overrun


class Pace:
    """Ticks are due a period apart, and are drawn into phase with senders that keep that period."""

    def __init__(self, period_s: float, start_s: float) -> None:
        self.skipped = 0
        self.opens_s = self.deadline_s = self._due_s = start_s
        self._period_s = period_s
        self._phased = False

    def ticked(self, now_s: float, arrival: Arrival | None) -> None:
        period_s = self._period_s
        if arrival and not self._phased:
            self._due_s, self._phased = now_s, True
        elif arrival and not arrival.surplus:
            self._due_s += min(max(arrival.time_s - self._due_s, -PULL * period_s), PULL * period_s)
        # Ticks that have gone by are skipped: a burst of late commands would be worse than none.
        missed = max(int((now_s - self._due_s) / period_s + SHORTEST - LATE), 0)
        self.skipped += missed
        self._due_s += (1 + missed) * period_s
        self.deadline_s = self._due_s + LATE * period_s
        # The first full reading sets the phase, so it is taken whenever it comes.
        self.opens_s = (
            max(self._due_s - EARLY * period_s, now_s + SHORTEST * period_s) if self._phased else now_s
        )

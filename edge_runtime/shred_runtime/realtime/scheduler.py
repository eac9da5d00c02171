"""Decides when to tick: as a full reading arrives, or at a deadline if none does. No clock and no I/O."""

import math

from shred_bridge.readings.buffer import Arrival

# In periods.
EARLY, LATE = 0.1, 0.3  # the window for a tick, about the time when it is due
STALE = 0.5  # a reading from further before that time was late for the last tick. A newer one may follow
MIN_INTERVAL = 1 - EARLY - LATE  # between two ticks, even after an overrun
MAX_PHASE_STEP = 0.02  # the largest shift of one tick. So no sender can change the rate by more than this

# A core that sleeps wakes late and with cold caches, so the loop wakes this long before a reading is due,
# plus what warming the caches took the last time. It stays awake until as long after.
WARM_UP_LEAD_S, MAX_WARM_UP_S = 0.0005, 0.001
# At a shorter period it stays awake throughout. At a longer one, the time saved is not worth waking for.
MIN_WARMED_PERIOD_S, MAX_WARMED_PERIOD_S = 0.002, 0.02


class TickScheduler:
    """Schedules ticks a period apart, and locks their phase to senders that keep that period.

    Attributes:
        fresh_s: The next tick is for the first full reading that arrives after this time,
        earliest_s: but comes no sooner than this,
        deadline_s: and no later than this, with a reading or without.
        warm_up_s: When to warm the CPU's caches, if no reading has come by then.
        awake_s: The times between which it is better not to sleep, if any.
        skipped: How many ticks have been missed so far.
    """

    def __init__(self, period_s: float, start_s: float) -> None:
        self.skipped = 0
        self.fresh_s, self.warm_up_s = -math.inf, math.inf
        self.awake_s: tuple[float, float] | None = None
        self.earliest_s = self.deadline_s = self._due_s = start_s
        self._period_s = period_s
        self._phase_locked = False
        self._total_correction = self._warming_s = 0.0

    def warmed(self, duration_s: float) -> None:
        """Note that the caches are warm for this tick, and how long that took."""
        self.warm_up_s, self._warming_s = math.inf, min(duration_s, MAX_WARM_UP_S)

    def ticked(self, now_s: float, arrival: Arrival | None) -> None:
        """Schedule the next tick, after one at `now_s`. `arrival` is that of its full reading, if any."""
        period_s = self._period_s
        if arrival and not self._phase_locked:
            self._due_s, self._phase_locked = now_s, True
        elif arrival and not arrival.surplus:
            phase = math.remainder((arrival.time_s - self._due_s) / period_s, 1)
            self._due_s += period_s * self._phase_correction(phase)
        # Ticks that have gone by are skipped: a burst of late commands would be worse than none.
        missed = max(int((now_s - self._due_s) / period_s + MIN_INTERVAL - LATE), 0)
        self.skipped += missed
        self._due_s += (1 + missed) * period_s
        self.deadline_s = self._due_s + LATE * period_s
        if self._phase_locked:  # until then, the first full reading is taken whenever it comes
            self.fresh_s = self._due_s - STALE * period_s
            self.earliest_s = max(self._due_s - EARLY * period_s, now_s + MIN_INTERVAL * period_s)
            if period_s < MIN_WARMED_PERIOD_S:
                self.awake_s = now_s, self._due_s + WARM_UP_LEAD_S
            elif period_s <= MAX_WARMED_PERIOD_S:
                self.warm_up_s = self._due_s - WARM_UP_LEAD_S - self._warming_s
                self.awake_s = self.warm_up_s, self._due_s + WARM_UP_LEAD_S

    def _phase_correction(self, phase: float) -> float:
        """How far to move the next tick towards the sender, in periods.

        A polled sensor always replies after the tick, so its phase error never shrinks: stop correcting once
        the total reaches one period.
        """
        self._total_correction = 0.0 if abs(phase) <= EARLY else self._total_correction + MAX_PHASE_STEP
        return min(max(phase, -MAX_PHASE_STEP), MAX_PHASE_STEP) if self._total_correction < 1 else 0.0

"""Chooses the ticks to record when a day's writing is limited, as it is to spare a board's memory card."""

import logging
import math
from collections import deque

from shred_runtime.control.supervisor import Tick

DAY_S = 86_400
HISTORY_TICKS = 1500  # 30 s at 50 Hz

log = logging.getLogger(__name__)


class WriteBudget:
    """Passes every tick until half of a day's bytes are spent, and then only those that lead up to an event.

    The latest ticks wait in memory. They become due when `safe` mode begins or ends, while the day's other
    half lasts, and always when the run ends. Days count from start-up.

    Args:
        daily_bytes: May be infinite, which passes every tick.
        max_ticks: The most that fit in memory.

    Attributes:
        due: The steps and ticks to write, oldest first. The caller removes them.
    """

    def __init__(self, daily_bytes: float, max_ticks: int) -> None:
        self.due: deque[tuple[int, Tick]] = deque()
        self._history: deque[tuple[int, Tick]] = deque(maxlen=min(HISTORY_TICKS, max_ticks))
        self._daily_bytes = daily_bytes
        self._day, self._written_before_today = 0, 0
        self._safe = self._thinned = False

    @property
    def limited(self) -> bool:
        return self._daily_bytes < math.inf

    @property
    def empty(self) -> bool:
        return not self.due and not self._history

    def offer(self, step: int, tick: Tick, written_bytes: int) -> None:
        """Take the next tick. `written_bytes` is all that has been written since start-up."""
        if (day := int(tick.input.time_s // DAY_S)) != self._day:
            self._day, self._written_before_today = day, written_bytes
        spent = (written_bytes - self._written_before_today) / self._daily_bytes
        was_safe, self._safe = self._safe, tick.mode == "safe"
        self._history.append((step, tick))
        if spent < 0.5 or (spent < 1 and self._safe != was_safe):
            self.release()
        elif not self._thinned:
            self._thinned = True
            log.info(
                "To write at most %g MB a day, the record now keeps only the %d ticks before each change to "
                "or from safe mode, and before a stop. `flash --record-daily` raises that limit.",
                self._daily_bytes / (1 << 20),
                self._history.maxlen,
            )

    def release(self) -> None:
        """Make due all the ticks that are waiting."""
        self.due += self._history
        self._history.clear()

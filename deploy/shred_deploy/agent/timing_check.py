"""Whether a loop has run steadily, judged from its pulses. No clock and no I/O."""

from typing import Any

MAX_SKIPPED = 0.1  # of the ticks that were due
TRIES = 3  # so that one busy moment on the board does not cost a release


class Steadiness:
    """The mode plays no part: a loop that waits for its sensors is as steady as any."""

    def __init__(self, duration_s: float, period_s: float) -> None:
        self.passed, self.failure = False, ""
        self._duration_s, self._tries = max(duration_s, 2 * period_s), TRIES
        self._first: dict[str, Any] = {}

    def add(self, pulse: dict[str, Any]) -> None:
        self._first = self._first or pulse
        elapsed_s, ticks, skipped = (pulse[key] - self._first[key] for key in ("time_s", "ticks", "skipped"))
        if elapsed_s < self._duration_s:
            return
        self.passed = skipped <= MAX_SKIPPED * (ticks + skipped)
        self._first, self._tries = pulse, self._tries - 1
        if not self.passed and not self._tries:
            self.failure = f"its loop could not keep time, and skipped {skipped} of {ticks + skipped} ticks"

"""Count the messages that a link throws away, by kind, and log them without flooding."""

import logging
import math
from collections import Counter

from shred_common import clock

log = logging.getLogger(__name__)

LOG_EVERY_S = 60.0
EXCERPT_BYTES = 60


class Unreadable(Exception):
    """A line, payload or frame gives no reading. `kind` is what `DropCounter` counts it as."""

    def __init__(self, kind: str, reason: str) -> None:
        super().__init__(reason)
        self.kind = kind


class DropCounter:
    """One link's counts of dropped messages. Each kind is logged at once, then at most once a minute."""

    def __init__(self, link: str) -> None:
        self.counts: Counter[str] = Counter()
        self._link = link
        self._logged_s: dict[str, float] = {}

    def add(self, kind: str, what: str, count: int = 1) -> None:
        """Count a drop, and log it if that is due.

        Args:
            kind: One of a few fixed phrases. Never text from the wire, or the counts could grow unbounded.
            what: Completes the message "dropped ...".
            count: How many messages were dropped.
        """
        self.counts[kind] += count
        now_s = clock.monotonic()
        if now_s - self._logged_s.get(kind, -math.inf) >= LOG_EVERY_S:
            self._logged_s[kind] = now_s
            log.warning("%s: dropped %s (%s: %d so far)", self._link, what, kind, self.counts[kind])


class QuietDropCounter(DropCounter):
    """Counts without logging, and keeps what the first drop of each kind was."""

    def __init__(self, link: str) -> None:
        super().__init__(link)
        self.examples: dict[str, str] = {}

    def add(self, kind: str, what: str, count: int = 1) -> None:
        self.counts[kind] += count
        self.examples.setdefault(kind, what)


def excerpt(raw: bytes) -> str:
    """Return the start of a message for the log, escaped so that it cannot control a terminal."""
    quoted = repr(raw[:EXCERPT_BYTES]).removeprefix("b")
    return f"{quoted}..." if len(raw) > EXCERPT_BYTES else quoted

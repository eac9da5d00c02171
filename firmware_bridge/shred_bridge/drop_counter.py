"""What a link throws away: counted by kind, and logged without flooding."""

import logging
import math
import time
from collections import Counter

log = logging.getLogger(__name__)

LOG_EVERY_S = 60.0


class Unreadable(Exception):
    """A line, payload or frame that gives no reading."""

    def __init__(self, kind: str, reason: str) -> None:
        super().__init__(reason)
        self.kind = kind


class DropCounter:
    def __init__(self, link: str) -> None:
        self.counts: Counter[str] = Counter()
        self._link = link
        self._logged_s: dict[str, float] = {}

    def add(self, kind: str, what: str, count: int = 1) -> None:
        """`kind` comes from a fixed few, never from the wire. The first of each is logged at once."""
        self.counts[kind] += count
        now_s = time.monotonic()
        if now_s - self._logged_s.get(kind, -math.inf) >= LOG_EVERY_S:
            self._logged_s[kind] = now_s
            log.warning("%s: dropped %s (%s: %d so far)", self._link, what, kind, self.counts[kind])


def excerpt(raw: bytes) -> str:
    """The start of a message, escaped so that it cannot steer a terminal."""
    return repr(raw[:60])[1:] + "..." * (len(raw) > 60)

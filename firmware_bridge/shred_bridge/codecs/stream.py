"""The bounds on what a sender can make us hold or parse: a size for each message, and a rate."""

import math
import time
from collections import deque

from shred_bridge.drop_counter import DropCounter

MAX_MESSAGES_PER_S = 10_000
WINDOW_S = 0.1


class Splitter:
    """Cuts a stream of bytes into messages, the same ones however the bytes were grouped."""

    def __init__(self, ends: bytes, limit: int, drops: DropCounter) -> None:
        self._end = ends[:1]
        self._one_end = bytes.maketrans(ends, self._end * len(ends))
        self._limit = limit
        self._drops = drops
        self.partial = b""
        self._overlong = False

    def feed(self, data: bytes) -> list[bytes]:
        *whole, self.partial = (self.partial + data.translate(self._one_end)).split(self._end)
        if whole and self._overlong:
            self._overlong = False
            del whole[0]
        messages = [message for message in whole if message and self._fits(message)]
        if self._overlong or not self._fits(self.partial):
            self.partial, self._overlong = b"", True
        return messages

    def _fits(self, message: bytes) -> bool:
        if len(message) > self._limit:
            self._drops.add("too long", f"over {self._limit} bytes with no end. Check baud and format")
        return len(message) <= self._limit


class Throttle:
    """Past the rate, holds back the newest few messages for the next tick, and drops the rest."""

    def __init__(self, keep: int, drops: DropCounter) -> None:
        self._held: deque[bytes] = deque(maxlen=keep)
        self._drops = drops
        self._allowance = 0
        self._renew_s = 0.0

    @property
    def due_s(self) -> float:
        """When `admit` will let out what is held, if no tick has asked for it by then."""
        return self._renew_s if self._held else math.inf

    def admit(self, messages: list[bytes]) -> list[bytes]:
        if (now_s := time.monotonic()) >= self._renew_s:
            self._allowance, self._renew_s = round(MAX_MESSAGES_PER_S * WINDOW_S), now_s + WINDOW_S
            messages = self.release() + messages
        admitted, excess = messages[: self._allowance], messages[self._allowance :]
        self._allowance -= len(admitted)
        if excess:
            offered = len(self._held) + len(excess)
            self._held.extend(excess)
            if lost := offered - len(self._held):
                self._drops.add("too fast", f"messages beyond {MAX_MESSAGES_PER_S} a second", lost)
        return admitted

    def release(self) -> list[bytes]:
        held = list(self._held)
        self._held.clear()
        return held

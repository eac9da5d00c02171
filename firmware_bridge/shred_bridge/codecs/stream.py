"""Split a byte stream into messages, and limit their size and rate so that no sender can swamp us."""

import math
import re
from collections import deque

from shred_bridge.drop_counter import DropCounter
from shred_common import clock

MAX_MESSAGES_PER_S = 10_000
WINDOW_S = 0.1
MAX_LINE_BYTES = 1 << 14
STX, ETX = b"\x02", b"\x03"
PADDED_LINES = 3  # this many lines in a row with NULs at an end are padded. Fewer may be damaged

_MARKS = re.compile(rb"([\x02\x03\r\n])")


class Splitter:
    """Cuts a byte stream into messages, with the same result however the bytes were grouped.

    Any one byte of `ends` ends a message. A message of over `limit` bytes is dropped and counted.
    """

    def __init__(self, ends: bytes, limit: int, drops: DropCounter) -> None:
        self._end = ends[:1]
        self._unify_ends = bytes.maketrans(ends, self._end * len(ends))
        self._limit = limit
        self._drops = drops
        self.partial = b""  # the start of a message whose end has not come yet
        self._skipping = False  # within a message that was too long

    def feed(self, data: bytes) -> list[bytes]:
        """Return the messages that `data` completes, without their ends and without empty ones."""
        data = self.partial + data.translate(self._unify_ends)
        whole = data.split(self._end)
        self.partial = whole.pop()
        if len(data) <= self._limit and not self._skipping:
            return list(filter(None, whole))
        if whole and self._skipping:
            self._skipping = False
            del whole[0]
        messages = [message for message in whole if message and self._fits(message)]
        if self._skipping or not self._fits(self.partial):
            self.partial, self._skipping = b"", True
        return messages

    def _fits(self, message: bytes) -> bool:
        if len(message) > self._limit:
            self._drops.add("too long", f"over {self._limit} bytes with no end. Check baud and format")
        return len(message) <= self._limit


class LineSplitter(Splitter):
    """Cuts text into lines, which end with CR, LF, or the ETX that follows an STX.

    Args:
        drops: Counts lines that are too long.
        parity: The port checks parity, so that a NUL stands for a damaged byte, and is never padding.
    """

    def __init__(self, drops: DropCounter, parity: bool = False) -> None:
        super().__init__(b"\n\r", MAX_LINE_BYTES, drops)
        self._parity = parity
        self._last_mark = b""  # STX within a frame, ETX in the checksum that may follow it, or else empty
        self._padded = 0

    def feed(self, data: bytes) -> list[bytes]:
        if self._last_mark or STX in data:
            data = b"".join(map(self._unframed, _MARKS.split(data)))
        may_be_padded = self._padded or 0 in data or 0 in self.partial
        lines = super().feed(data)
        return list(filter(None, map(self._unpadded, lines))) if may_be_padded and not self._parity else lines

    def _unframed(self, piece: bytes) -> bytes:
        if piece == STX:
            self._last_mark = STX
        elif piece == ETX and self._last_mark:
            self._last_mark = ETX
            return b"\n"
        elif self._last_mark == ETX:
            self._last_mark = b"" if piece in (b"\r", b"\n") else ETX
            return b""
        return piece

    def _unpadded(self, line: bytes) -> bytes:
        bare = line.strip(b"\0")
        self._padded = self._padded + 1 if len(bare) < len(line) else 0
        return bare if self._padded >= PADDED_LINES else line


class Throttle:
    """Limits the rate of messages. Of the excess, it holds the newest `keep`, and drops the rest."""

    def __init__(self, keep: int, drops: DropCounter) -> None:
        self.held: deque[bytes] = deque(maxlen=keep)
        self._drops = drops
        self._allowance = 0
        self._renew_s = 0.0

    @property
    def due_s(self) -> float:
        """When `admit` will let out the held messages, unless `release` has taken them first."""
        return self._renew_s if self.held else math.inf

    def admit(self, messages: list[bytes]) -> list[bytes]:
        """Return the messages that may be parsed now, oldest first."""
        if len(messages) < self._allowance:  # so none is held
            self._allowance -= len(messages)
            return messages
        if (now_s := clock.monotonic()) >= self._renew_s:
            self._allowance, self._renew_s = round(MAX_MESSAGES_PER_S * WINDOW_S), now_s + WINDOW_S
            messages = self.release() + messages
        admitted, excess = messages[: self._allowance], messages[self._allowance :]
        self._allowance -= len(admitted)
        if excess:
            offered = len(self.held) + len(excess)
            self.held.extend(excess)
            if lost := offered - len(self.held):
                self._drops.add("too fast", f"messages beyond {MAX_MESSAGES_PER_S} a second", lost)
        return admitted

    def release(self) -> list[bytes]:
        """Return the held messages, whatever the rate, so that a tick sees the newest values."""
        held = list(self.held)
        self.held.clear()
        return held

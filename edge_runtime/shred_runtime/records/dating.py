"""Keeps an MCAP record's dates right when the wall clock is set during the run.

A board with no battery clock boots with the date on which it last ran, and starts its controller at once.
The true date comes later, from the network.
"""

import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from shred_data.formats.mcap_file import written_messages
from shred_runtime.control.supervisor import Supervisor, Tick
from shred_runtime.records.mcap import McapWriter

MIN_JUMP_NS = 2_000_000_000
MAX_REWRITTEN_BYTES = 8 << 20  # they pass through memory

log = logging.getLogger(__name__)


class RunDate:
    """The wall time of a run's start, which the parts of its record share.

    Attributes:
        start_ns: By the clock as it was last set.
        stated_ns: As the parts' metadata give it. A reader tells by this that they belong together.
        parts: How many have been begun.
    """

    def __init__(self) -> None:
        self.start_ns = self.stated_ns = time.time_ns()
        self._monotonic_start_ns = time.monotonic_ns()
        self.parts = 0

    def update(self) -> int:
        """Follow the wall clock if it has been set. Return the size of its jump in ns, or else 0."""
        jump_ns = time.time_ns() - (time.monotonic_ns() - self._monotonic_start_ns) - self.start_ns
        if abs(jump_ns) < MIN_JUMP_NS:
            return 0
        self.start_ns += jump_ns
        return jump_ns


class DatedWriter:
    """A `RecordWriter` of MCAP that follows the clock. While the record is small, its earlier ticks do too.

    Args:
        file: Opened by its path, and empty.
        supervisor: As for `McapWriter`.
        date: The same for each part of a record.
        pause: Called between small pieces of work, so that the loop is not held up.
    """

    def __init__(
        self, file: BinaryIO, supervisor: Supervisor, date: RunDate, pause: Callable[[], None]
    ) -> None:
        self._file, self._supervisor, self._date, self._pause = file, supervisor, date, pause
        self._writer, self._count = McapWriter(file, supervisor, date.stated_ns), 0
        self._writer.start_ns = date.start_ns
        date.parts += 1

    def add(self, step: int, tick: Tick) -> None:
        self._follow_clock()
        self._writer.add(step, tick)
        self._count += 1

    def flush(self) -> None:
        self._writer.flush()

    def finish(self) -> None:
        self._follow_clock()
        self._writer.finish()

    def _follow_clock(self) -> None:
        if jump_ns := self._date.update():
            small = self._date.parts == 1 and self._file.tell() <= MAX_REWRITTEN_BYTES
            which = "all its ticks" if small and self._rewrite() else "its ticks from now on"
            self._writer.start_ns = self._date.start_ns
            message = "%s: the clock has been set by %+.0f s, and %s are dated accordingly."
            log.info(message, self._file.name, jump_ns / 1e9, which)

    def _rewrite(self) -> bool:
        """Write the file again from the new date. If it cannot be read back whole, leave it and say False."""
        self._writer.flush()
        messages = []
        for message in written_messages(Path(self._file.name)):
            self._pause()
            messages.append(message)
        if len(messages) != self._count:
            return False
        old_start_ns, self._date.stated_ns = self._writer.start_ns, self._date.start_ns
        self._file.seek(0)
        self._file.truncate()
        self._writer = McapWriter(self._file, self._supervisor, self._date.start_ns)
        for message in messages:
            self._pause()
            self._writer.add_encoded(message.sequence, message.log_time - old_start_ns, message.data)
        self._writer.flush()
        return True

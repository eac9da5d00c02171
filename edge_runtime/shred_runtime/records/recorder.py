"""Writes a record from a thread of its own, so that no disk can hold up or stop the loop."""

import contextlib
import functools
import logging
import math
import os
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from pathlib import Path
from typing import BinaryIO

from shred_common import clock
from shred_common.errors import InputError
from shred_common.growing_files import SYNC_S, drop_partial_line, older_part
from shred_runtime.control.supervisor import Supervisor, Tick
from shred_runtime.observers.background import SlackGate
from shred_runtime.observers.base import Observer, TickReport
from shred_runtime.records.base import RecordWriter, is_csv
from shred_runtime.records.csv import CsvWriter
from shred_runtime.records.write_budget import WriteBudget

LIMIT_BYTES = 1 << 30
MIN_SYNC_BYTES = 8 << 10  # under a daily limit. A sync wears a card as much, however little it writes
BACKLOG_BYTES = 16 << 20
# Waking for each tick would cost more than writing it does. Many more would set off the garbage collector.
GATHERED_TICKS = 32
OPEN_S, CLOSE_S = 2.0, 10.0

log = logging.getLogger(__name__)


def _writer_for(
    path: Path, supervisor: Supervisor, pause: Callable[[], None]
) -> Callable[[BinaryIO], RecordWriter]:
    """A function that makes a writer for each part of one record, in the format that `path` calls for."""
    if is_csv(path):
        return lambda file: CsvWriter(file, supervisor)
    from shred_runtime.records.dating import DatedWriter, RunDate  # a board pays for mcap only if it is used

    date = functools.cache(RunDate)  # made with the first part, once the links have opened
    return lambda file: DatedWriter(file, supervisor, date(), pause)


class Recorder(Observer):
    """The observer that records every tick.

    A record has up to two parts, which bounds its size. A file that exists already, or that has reached half
    of the limit, is renamed to `older_part(path)`, and replaces any before it.

    Args:
        path: A `.csv` file, or else MCAP.
        supervisor: Gives the names and settings to record. Its state is never read.
        limit_bytes: For both parts together.
        blocking: Wait for a slow disk, as a simulation can, and lose no tick.
        gate: Says when to write, so that a backlog is not written at the cost of a tick.
        daily_bytes: The most to write in a day. `WriteBudget` says which ticks are then left out.
    """

    def __init__(
        self,
        path: Path,
        supervisor: Supervisor,
        limit_bytes: int = LIMIT_BYTES,
        blocking: bool = False,
        gate: SlackGate | None = None,
        daily_bytes: float = math.inf,
    ) -> None:
        self._path, self._part_bytes, self._blocking = path, limit_bytes // 2, blocking
        self._gate = gate
        self._pause = gate.pause if gate else lambda: None
        self._new_writer = _writer_for(path, supervisor, self._pause)
        manifest, widths = supervisor.manifest, supervisor.actuators.widths
        tick_bytes = 1000 + 100 * len(manifest.sensors) + 4 * sum(widths.values())
        self._queue: queue.Queue[tuple[int, Tick] | None] = queue.Queue(max(BACKLOG_BYTES // tick_bytes, 2))
        self._budget = WriteBudget(daily_bytes, self._queue.maxsize)
        self._earlier_parts_bytes = 0
        self._thread = threading.Thread(target=self._work, name="recorder", daemon=True)
        self._opened: Future[None] = Future()  # the outcome of opening the first part
        self._offered = self._added = self._saved = 0  # ticks given to `on_tick`, to the writer, and synced
        self._closing, self._warned = threading.Event(), False
        self._gather_s = 0 if blocking else manifest.period_s * min(GATHERED_TICKS, self._queue.maxsize / 8)

    def start(self) -> None:
        """Begin the file. This waits for the links, so that a run that cannot start displaces no record."""
        self._thread.start()
        if not wait([self._opened], OPEN_S).done:
            log.warning("%s: has not opened within %g s. Control does not wait for it.", self._path, OPEN_S)
        elif isinstance(error := self._opened.exception(), OSError):
            raise InputError(
                f"{self._path}: cannot be written ({error.strerror}). Choose another place."
            ) from error

    def stop(self) -> None:
        self._closing.set()
        if self._gate:
            self._gate.close()
        with contextlib.suppress(queue.Full):
            self._queue.put_nowait(None)
        if self._opened.done():
            self._thread.join(None if self._blocking else CLOSE_S)

    def on_tick(self, report: TickReport) -> None:
        self._offered += 1
        if self._gate:
            self._gate.ticked()
        blocking = self._blocking and self._opened.done()
        while self._thread.is_alive():
            try:
                return self._queue.put((report.step, report.tick), blocking, SYNC_S)
            except queue.Full:
                if not blocking:
                    return self._warn_of_backlog()
        return None

    @property
    def lost(self) -> int:
        """How many ticks did not reach the disk. Final once the recorder has stopped."""
        return self._offered - self._saved

    def _warn_of_backlog(self) -> None:
        if not self._warned:
            log.warning("%s: the disk is not keeping up, so ticks are left out. Control goes on.", self._path)
            self._warned = True

    def _work(self) -> None:
        try:
            self._open_part()  # here, since a pipe or a dead network disk would block it for ever
        except OSError as error:
            return self._opened.set_exception(error)
        self._opened.set_result(None)
        try:
            self._write_part()
            while not self._done():
                self._open_part()
                self._write_part()
        except OSError as error:
            if is_csv(self._path):
                drop_partial_line(self._path)
            log.error(
                "%s: cannot be written (%s), so the record ends. Control goes on.", self._path, error.strerror
            )

    def _done(self) -> bool:
        return self._closing.is_set() and self._queue.empty() and self._budget.empty

    def _open_part(self) -> None:
        if self._path.is_file() and self._path.stat().st_size:
            self._path.replace(older_part(self._path))
        self._file = self._path.open("wb")

    def _write_part(self) -> None:
        """Write queued ticks until the file is full or the run has ended, syncing every `SYNC_S`."""
        with self._file as file:
            writer, due = self._new_writer(file), self._budget.due
            flushed_s, synced_bytes = clock.monotonic(), 0
            while not self._done() and file.tell() < self._part_bytes:
                if not due:
                    self._receive(self._earlier_parts_bytes + file.tell(), flushed_s)
                if due:
                    self._pause()
                    writer.add(*due.popleft())
                    self._added += 1
                flush_after_s = SYNC_S if self._queue.empty() else 1.25 * SYNC_S  # finish a batch first
                if self._added > self._saved and clock.monotonic() - flushed_s >= flush_after_s:
                    self._pause()
                    writer.flush()
                    if not self._budget.limited or abs(file.tell() - synced_bytes) >= MIN_SYNC_BYTES:
                        self._sync()
                        synced_bytes = file.tell()
                    flushed_s = clock.monotonic()
            writer.finish()
            self._sync()
            self._earlier_parts_bytes += file.tell()

    def _receive(self, written_bytes: int, flushed_s: float) -> None:
        """Wait a moment for a tick, and offer it to the budget. After the last, release what that holds."""
        if self._queue.empty():
            until_flush_s = (flushed_s - clock.monotonic()) % SYNC_S
            self._closing.wait(min(self._gather_s, until_flush_s))
        with contextlib.suppress(queue.Empty):
            if item := self._queue.get(timeout=SYNC_S / 4):
                self._pause()
                self._budget.offer(*item, written_bytes)
        if self._closing.is_set() and self._queue.empty():
            self._budget.release()

    def _sync(self) -> None:
        self._file.flush()
        os.fsync(self._file.fileno())
        self._saved = self._added

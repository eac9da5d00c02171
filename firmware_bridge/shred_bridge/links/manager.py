"""Run a set of links with one `select` loop, and reopen those that fail.

The control loop's own thread does the reading and writing, so there is no hand-off between a reading and
its command. Each link also has a reconnect thread for the calls that can block, `open` and `close`. While
the control loop is busy elsewhere, those threads poll the links, so that buffers do not fill and a broker
still hears from us.
"""

import contextlib
import logging
import math
import select
import socket
import threading
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from shred_bridge.links.base import Link, LinkContext, LinkDown, LinkRefused
from shred_bridge.links.settings import LinkSettings
from shred_common import clock
from shred_common.errors import InputError

log = logging.getLogger(__name__)

START_S = 3.0  # how long to wait for the links to open
FLUSH_S = 2.0  # how long to wait for the last commands to leave
LOCKSTEP_TIMEOUT_S = 30.0  # replaces both: a simulation has no deadline, and may share a busy machine
RETRY_S = 0.25
BACKGROUND_POLL_S = 0.05
BACKGROUND_CHECK_S = 0.4  # while the control loop is polling. Longer, since each wake-up costs an idle board
MAX_SELECT_S = 0.5
REPEAT_LOG_AFTER_S = 10.0


def build_link(settings: LinkSettings, context: LinkContext, source: Path) -> Link:
    """Build a link, and make any refusal name it and `source`, the rig file."""
    try:
        return settings.build(context)
    except InputError as error:
        raise InputError(f'{source}: link "{settings.name}": {error}') from None


class LinkManager:
    """Opens, polls, reopens and closes links. It can be started once. `source` is the rig file."""

    def __init__(self, links: Sequence[Link], source: Path, lockstep: bool, log_faults: bool = True) -> None:
        self.lock = threading.RLock()  # held for every call on an open link
        self.faults: dict[Link, LinkDown] = {}  # why each link that has failed is not ready again yet
        self.connections = dict.fromkeys(links, 0)  # how many times each has opened
        self.links = links
        self.busy_wait_s = (math.inf, math.inf)  # between these times, `poll` never sleeps
        self._source = source
        self._lockstep, self._log_faults = lockstep, log_faults
        self._open: set[Link] = set()
        self._lost = {link: threading.Event() for link in links}
        self._closing = threading.Event()
        self._logged: dict[Link, tuple[str, float]] = {}
        self._log_on_recovery: set[Link] = set()
        self._starting = True  # faults are not logged yet, because `start` may raise them instead
        self._wakeup_reader, self._wakeup_writer = socket.socketpair()
        self._wakeup_writer.setblocking(False)
        self._threads = [
            threading.Thread(target=self._keep_open, args=[link], name=f"link {link.name}", daemon=True)
            for link in links
        ]

    def start(self) -> None:
        """Open the links, and wait until each is ready or has failed once, or the time is up.

        In real time, a link that is only absent is logged and tried again in the background.

        Raises:
            InputError: A link was refused, or is not ready in lockstep. Every link is closed first.
        """
        try:
            for thread in self._threads:
                thread.start()
            self.run_until(
                lambda: all(self.is_ready(link) or link in self.faults for link in self.links),
                LOCKSTEP_TIMEOUT_S if self._lockstep else START_S,
            )
            with self.lock:
                for link in self.links:
                    fault = self.faults.get(link, LinkDown("does not answer. Check its address."))
                    if not self.is_ready(link) and (self._lockstep or isinstance(fault, LinkRefused)):
                        raise InputError(self._describe(link, fault))
        except BaseException:
            self._shut_down(FLUSH_S)
            raise
        self._starting = False
        for link, fault in list(self.faults.items()):
            self._log_fault(link, fault)

    def stop(self, given_up: Collection[Link] = ()) -> None:
        """Wait for what was sent to leave, except on links that are `given_up`, then close every link."""
        if not self._closing.is_set():
            self._shut_down(LOCKSTEP_TIMEOUT_S if self._lockstep else FLUSH_S, given_up)

    def is_ready(self, link: Link) -> bool:
        return link in self._open and link.ready

    def run_until(self, done: Callable[[], bool], timeout_s: float) -> bool:
        """Poll the links until `done()` is true or the time is up, and return `done()`."""
        deadline_s = clock.monotonic() + timeout_s
        with self.lock:
            while not done():
                left_s = deadline_s - clock.monotonic()
                self.poll(left_s)
                if left_s <= 0:
                    return done()
            return True

    def poll(self, timeout_s: float) -> bool:
        """Wait up to `timeout_s` for work, service each link that has some, and return whether input came.

        The caller holds `lock`.
        """
        links, now_s = list(self._open), clock.monotonic()
        busy_from_s, busy_until_s = self.busy_wait_s
        due_s = min([busy_from_s if now_s < busy_until_s else math.inf, *[link.due_s for link in links]])
        timeout_s = max(0.0, min(timeout_s, due_s - now_s, MAX_SELECT_S))
        blocked = [link for link in links if link.blocked]
        watched: list[Link | socket.socket] = [self._wakeup_reader, *links]
        readable, writable, _ = select.select(watched, blocked, [], timeout_s)
        if self._wakeup_reader in readable:
            self._wakeup_reader.recv(4096)
        now_s = clock.monotonic()
        for link in links:
            if link in readable or link in writable or link.due_s <= now_s:
                self.service(link)
        return bool(readable)

    def service(self, link: Link) -> None:
        """Have a link deliver what has arrived, and write what is waiting. The caller holds `lock`."""
        self.attempt(link, link.service)
        if link in self.faults and self.is_ready(link):
            self._recovered(link)

    def attempt(self, link: Link, action: Callable[..., object], *arguments: object) -> None:
        """Call one of a link's methods, if it is open. A failure takes down the link, and never the loop."""
        if link not in self._open:
            return
        try:
            action(*arguments)
        except Exception as error:  # noqa: BLE001  (logged, and the link is reopened)
            self._open.discard(link)
            self._fail(link, error)
            self._lost[link].set()

    def _shut_down(self, timeout_s: float, given_up: Collection[Link] = ()) -> None:
        unfinished = set(self.links).difference(given_up)

        def finish(link: Link) -> None:
            if link.finish():
                unfinished.discard(link)

        def finished() -> bool:
            for link in list(unfinished):
                self.attempt(link, finish, link)
            return unfinished.isdisjoint(self._open.copy())

        with self.lock:
            self._closing.set()
            self.run_until(finished, timeout_s)
            for link in unfinished & self._open:
                log.warning(self._describe(link, LinkDown("the last commands may not have arrived.")))
            closing, self._open = self._open, set()
        for link, thread in zip(self.links, self._threads, strict=True):
            self._lost[link].set()
            if thread.is_alive():
                thread.join(timeout_s if link in closing else RETRY_S)
        self._wakeup_reader.close()
        self._wakeup_writer.close()

    def _keep_open(self, link: Link) -> None:
        """The body of a link's reconnect thread."""
        while not self._closing.is_set():
            self._lost[link].clear()
            try:
                link.open()
            except Exception as error:  # noqa: BLE001  (logged, and tried again)
                self._fail(link, error)
            else:
                if not self._closing.is_set():
                    self.connections[link] += 1
                    self._open.add(link)
                    self._wake_select()
                    self._poll_until_lost(link)
                link.close()
            self._closing.wait(RETRY_S)

    def _poll_until_lost(self, link: Link) -> None:
        """Poll on the control loop's behalf whenever it is not holding the lock."""
        loop_is_away = True
        while not self._lost[link].wait(BACKGROUND_POLL_S if loop_is_away else BACKGROUND_CHECK_S):
            if loop_is_away := self.lock.acquire(blocking=False):
                try:
                    if not self._closing.is_set():
                        self.poll(0)
                finally:
                    self.lock.release()

    def _wake_select(self) -> None:
        with contextlib.suppress(OSError):  # a wake-up is already pending, or the manager has stopped
            self._wakeup_writer.send(b"!")

    def _fail(self, link: Link, error: Exception) -> None:
        fault = error if isinstance(error, LinkDown) else LinkDown(f"failed with {error!r}.")
        earlier, self.faults[link] = self.faults.get(link), fault
        if not self._starting and str(earlier) != str(fault):
            self._log_fault(link, fault)
        self._wake_select()

    def _log_fault(self, link: Link, fault: LinkDown) -> None:
        """Log each distinct fault once in `REPEAT_LOG_AFTER_S`, so that a flapping link cannot flood."""
        seen, logged_s = self._logged.get(link, ("", -math.inf))
        if clock.monotonic() - logged_s >= REPEAT_LOG_AFTER_S:
            seen, logged_s = "", clock.monotonic()
        if self._log_faults and str(fault) not in seen:
            self._logged[link] = (seen + str(fault), logged_s)
            self._log_on_recovery.add(link)
            log.warning("%s Trying again until it answers.", self._describe(link, fault))

    def _recovered(self, link: Link) -> None:
        del self.faults[link]
        if link in self._log_on_recovery:
            self._log_on_recovery.discard(link)
            log.warning('%s: link "%s" is up.', self._source, link.name)

    def _describe(self, link: Link, fault: Exception) -> str:
        return f'{self._source}: link "{link.name}": {fault}'

"""Moves bytes on every link, and reopens those that fail.

The loop's own thread does the reading and writing, so no hand-off lies between a reading and its
command. Each link has a keeper thread for what can block, which is opening and closing. The keeper
also pumps now and then while the loop is away, so that buffers don't fill and a broker hears from us.
"""

import contextlib
import logging
import math
import select
import socket
import threading
import time
from collections.abc import Callable, Sequence

from shred_bridge.links.base import Link, LinkDown

log = logging.getLogger(__name__)

RETRY_S = 0.25
KEEPER_PUMPS_EVERY_S = 0.05
KEEPER_LOOKS_EVERY_S = 0.4  # while the loop is at the pump itself. Each waking costs an idle board
MAX_SELECT_S = 0.5
REPEAT_LOG_AFTER_S = 10.0


class LinkManager:
    def __init__(self, links: Sequence[Link], source: str) -> None:
        self.lock = threading.RLock()  # held for every call on a link that is up
        self.faults: dict[Link, LinkDown] = {}  # why each link that has failed is not ready again yet
        self.links = links
        self._source = source
        self._up: set[Link] = set()
        self._lost = {link: threading.Event() for link in links}
        self._closing = threading.Event()
        self._logged: dict[Link, tuple[str, float]] = {}
        self._owed_good_news: set[Link] = set()
        self._quiet = True
        self._alarm, self._bell = socket.socketpair()
        self._bell.setblocking(False)
        self._keepers = [
            threading.Thread(target=self._keep, args=[link], name=f"link {link.name}", daemon=True)
            for link in links
        ]

    def start(self, timeout_s: float) -> None:
        """Returns when each link is ready or has failed once, or the time is up."""
        for keeper in self._keepers:
            keeper.start()
        self.run_until(
            lambda: all(self.is_ready(link) or link in self.faults for link in self.links), timeout_s
        )

    def log_faults(self) -> None:
        """Those so far and those to come. Until this call, the caller may prefer to raise them."""
        self._quiet = False
        for link, fault in list(self.faults.items()):
            self._report(link, fault)

    def describe(self, link: Link, fault: Exception) -> str:
        return f'{self._source}: link "{link.name}": {fault}'

    def is_ready(self, link: Link) -> bool:
        return link in self._up and link.ready

    def run_until(self, done: Callable[[], bool], timeout_s: float) -> bool:
        deadline_s = time.monotonic() + timeout_s
        with self.lock:
            while not done():
                left_s = deadline_s - time.monotonic()
                self.turn(left_s)
                if left_s <= 0:
                    return done()
            return True

    def turn(self, timeout_s: float) -> bool:
        """Serves each link that has work, waiting at most so long for one. Says if bytes had arrived."""
        links = list(self._up)
        due_s = min([link.due_s for link in links], default=math.inf)
        timeout_s = max(0.0, min(timeout_s, due_s - time.monotonic(), MAX_SELECT_S))
        blocked = [link for link in links if link.blocked]
        watched: list[Link | socket.socket] = [self._alarm, *links]
        readable, writable, _ = select.select(watched, blocked, [], timeout_s)
        if self._alarm in readable:
            self._alarm.recv(4096)
        now_s = time.monotonic()
        for link in links:
            if link in readable or link in writable or link.due_s <= now_s:
                self.attempt(link, link.service)
                if link in self.faults and self.is_ready(link):
                    self._recovered(link)
        return bool(readable)

    def attempt(self, link: Link, action: Callable[..., object], *arguments: object) -> None:
        """Calls one of a link's methods if it is up. A failure takes down the link, and never the loop."""
        if link not in self._up:
            return
        try:
            action(*arguments)
        except Exception as error:  # noqa: BLE001  (logged, and the link is reopened)
            self._up.discard(link)
            self._fail(link, error)
            self._lost[link].set()

    def stop(self, timeout_s: float) -> None:
        """Lets what was last sent leave, then closes every link."""
        unfinished = set(self.links)

        def finish(link: Link) -> None:
            if link.finish():
                unfinished.discard(link)

        def finished() -> bool:
            for link in list(unfinished):
                self.attempt(link, finish, link)
            return unfinished.isdisjoint(self._up.copy())

        with self.lock:
            self._closing.set()
            self.run_until(finished, timeout_s)
            for link in unfinished & self._up:
                log.warning(self.describe(link, LinkDown("the last commands may not have arrived.")))
            closing, self._up = self._up, set()
        for link, keeper in zip(self.links, self._keepers, strict=True):
            self._lost[link].set()
            if keeper.is_alive():
                keeper.join(timeout_s if link in closing else RETRY_S)
        self._alarm.close()
        self._bell.close()

    def _keep(self, link: Link) -> None:
        while not self._closing.is_set():
            self._lost[link].clear()
            try:
                link.open()
            except Exception as error:  # noqa: BLE001  (logged, and tried again)
                self._fail(link, error)
            else:
                if not self._closing.is_set():
                    self._up.add(link)
                    self._ring()
                    self._stand_in(link)
                link.close()
            self._closing.wait(RETRY_S)

    def _stand_in(self, link: Link) -> None:
        away = True
        while not self._lost[link].wait(KEEPER_PUMPS_EVERY_S if away else KEEPER_LOOKS_EVERY_S):
            if away := self.lock.acquire(blocking=False):
                try:
                    if not self._closing.is_set():
                        self.turn(0)
                finally:
                    self.lock.release()

    def _ring(self) -> None:
        with contextlib.suppress(OSError):  # already ringing, or the pump has stopped
            self._bell.send(b"!")

    def _fail(self, link: Link, error: Exception) -> None:
        fault = error if isinstance(error, LinkDown) else LinkDown(f"failed with {error!r}.")
        earlier, self.faults[link] = self.faults.get(link), fault
        if not self._quiet and str(earlier) != str(fault):
            self._report(link, fault)
        self._ring()

    def _report(self, link: Link, fault: LinkDown) -> None:
        """A link that flaps is logged only now and then, unless it has found a new way to fail."""
        seen, logged_s = self._logged.get(link, ("", -math.inf))
        if time.monotonic() - logged_s >= REPEAT_LOG_AFTER_S:
            seen, logged_s = "", time.monotonic()
        if str(fault) not in seen:
            self._logged[link] = (seen + str(fault), logged_s)
            self._owed_good_news.add(link)
            log.warning("%s Trying again until it answers.", self.describe(link, fault))

    def _recovered(self, link: Link) -> None:
        del self.faults[link]
        if link in self._owed_good_news:
            self._owed_good_news.discard(link)
            log.warning('%s: link "%s" is up.', self._source, link.name)

"""The spare time between ticks, and a thread for work that must never hold up a command."""

import contextlib
import logging
import queue
import threading
import time
from collections.abc import Callable

from shred_bridge.rig import Rig

SPARE = 0.5  # of a period, from a tick's start. The next tick does not come sooner
CLOSE_S, LOCKSTEP_CLOSE_S = 2.0, 20.0

log = logging.getLogger(__name__)


class SlackGate:
    """Threads share one interpreter, so any other works in small pieces, and only just after a tick."""

    def __init__(self, rig: Rig, period_s: float, lockstep: bool) -> None:
        self.closing = threading.Event()
        self._rig, self._period_s, self._lockstep = rig, period_s, lockstep
        self._bell: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._listening = False
        self._finished_s = rig.taken_s  # the start of the last tick that has ended

    def stop(self) -> None:
        self.closing.set()
        self._bell.put(None)

    def ticked(self) -> None:
        """For the loop's thread, at the end of each tick."""
        self._finished_s = self._rig.taken_s
        if self._listening:
            self._listening = False
            self._bell.put(None)

    def await_tick(self, timeout_s: float, unless: Callable[[], object] = bool) -> None:
        self._listening = True
        if not unless() and not self.closing.is_set():
            with contextlib.suppress(queue.Empty):
                self._bell.get(timeout=timeout_s)
        self._listening = False

    def pause(self) -> None:
        """Between two pieces of work. Once the spare time is over, it waits for the next tick to end."""
        if not self._lockstep and not self._is_spare():
            self.await_tick(2 * self._period_s, unless=self._is_spare)

    def _is_spare(self) -> bool:
        """Just after a tick, or while the loop is not ticking at all."""
        taken_s = self._rig.taken_s
        periods = (time.monotonic() - taken_s) / self._period_s
        return taken_s == self._finished_s and not SPARE <= periods < 4


class BackgroundWorker(SlackGate):
    def __init__(
        self, name: str, work: Callable[[], None], rig: Rig, period_s: float, lockstep: bool
    ) -> None:
        super().__init__(rig, period_s, lockstep)
        self._thread = threading.Thread(target=self._guard, args=[work], name=name, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        super().stop()
        if self._thread.is_alive():
            self._thread.join(LOCKSTEP_CLOSE_S if self._lockstep else CLOSE_S)

    def _guard(self, work: Callable[[], None]) -> None:
        try:
            work()
        except Exception as error:  # noqa: BLE001  (logged; control does not depend on it)
            log.error("%s: has stopped, after %r. Control goes on.", self._thread.name, error)

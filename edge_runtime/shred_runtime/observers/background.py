"""Runs observers' slow work on other threads, in the slack time just after each tick."""

import contextlib
import logging
import queue
import threading
from collections.abc import Callable

from shred_bridge.rig import Rig
from shred_common import clock

# In periods, from a tick's start.
SLACK_PERIODS = 0.5  # the next tick does not come sooner
IDLE_PERIODS = 4  # with no tick for this long, the loop is taken not to be running

CLOSE_S, LOCKSTEP_CLOSE_S = 2.0, 20.0

log = logging.getLogger(__name__)


class SlackGate:
    """Holds one background thread back whenever a tick is running or may be about to start.

    Threads share one interpreter lock, so a busy one would delay a command. The background thread therefore
    works in small pieces, and calls `pause` between them. The loop's thread calls `ticked`.

    Attributes:
        lockstep: The loop has no deadlines, so `pause` never waits.
        closing: Set by `close`, to tell the thread to finish.
    """

    def __init__(self, rig: Rig, period_s: float, lockstep: bool) -> None:
        self.lockstep, self.closing = lockstep, threading.Event()
        self._rig, self._period_s = rig, period_s
        self._wake_ups: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._waiting = False
        self._last_finished_s = rig.taken_s  # the start of the last tick that has ended

    def close(self) -> None:
        """Wake the thread, and hold it back no more."""
        self.closing.set()
        self._wake_ups.put(None)

    def ticked(self) -> None:
        """Note that a tick has ended, and wake the thread if it is waiting for that."""
        self._last_finished_s = self._rig.taken_s
        if self._waiting:
            self._waiting = False
            self._wake_ups.put(None)

    def await_tick(self, timeout_s: float, unless: Callable[[], object]) -> None:
        """Wait for a tick to end. `unless` is checked once no tick can be missed, and cancels the wait."""
        self._waiting = True
        if not unless() and not self.closing.is_set():
            with contextlib.suppress(queue.Empty):
                self._wake_ups.get(timeout=timeout_s)
        self._waiting = False

    def pause(self) -> None:
        """Return at once in slack time, and otherwise wait for the next tick to end."""
        if not self.lockstep and not self._is_slack():
            self.await_tick(2 * self._period_s, unless=self._is_slack)

    def _is_slack(self) -> bool:
        taken_s = self._rig.taken_s
        periods = (clock.monotonic() - taken_s) / self._period_s
        return taken_s == self._last_finished_s and not SLACK_PERIODS <= periods < IDLE_PERIODS


class BackgroundWorker:
    """A thread whose failure is logged, and does not stop control. `work` must return once `gate` closes."""

    def __init__(self, name: str, work: Callable[[], None], gate: SlackGate) -> None:
        self._gate = gate
        self._thread = threading.Thread(target=self._run, args=[work], name=name, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """Close the gate, and give the thread a bounded time to finish."""
        self._gate.close()
        if self._thread.is_alive():
            self._thread.join(LOCKSTEP_CLOSE_S if self._gate.lockstep else CLOSE_S)

    def _run(self, work: Callable[[], None]) -> None:
        try:
            work()
        except Exception as error:  # noqa: BLE001  (logged; control does not depend on it)
            log.error("%s: has stopped, after %r. Control goes on.", self._thread.name, error)

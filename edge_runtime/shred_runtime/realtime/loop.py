"""The control loop. It owns time; the rig owns bytes, and the supervisor decides."""

import math
import time
from collections.abc import Callable, Sequence

from shred_bridge.rig import Rig
from shred_runtime.control.supervisor import Supervisor, Tick, TickInput
from shred_runtime.realtime.scheduler import TickScheduler

STOP_CHECK_S = 0.1  # the longest wait between two looks at whether to stop


class Loop:
    """`observers` are told of each tick once its command has left. None of them may block."""

    def __init__(
        self,
        rig: Rig,
        supervisor: Supervisor,
        observers: Sequence[Callable[[Tick], None]] = (),
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.rig, self.supervisor, self.observers = rig, supervisor, observers
        self.ticks = self.skipped = 0
        self._period_s, self._clock = supervisor.manifest.period_s, clock
        self._announced = ""
        self._stopping = self._resuming = False

    def tick(self, time_s: float) -> None:
        tick = self.supervisor.act(self._take(time_s))
        self.rig.send(tick.commands)
        self.supervisor.advance()
        self._announce(tick.mode)
        for observe in self.observers:
            observe(tick)
        self.ticks += 1

    def run(self, lockstep: bool = False) -> None:
        """Until `stop`. However it ends, the actuators are left at their safe values."""
        try:
            self._announce(self.supervisor.mode)
            self._follow_readings() if lockstep else self._follow_clock()
        finally:
            self.rig.send(self.supervisor.actuators.safe())
            self._announce("safe")

    def stop(self) -> None:
        """May be called from a signal handler: the tick in hand is finished first."""
        self._stopping = True

    def resume(self) -> None:
        """Ask to leave `safe`. May be called from a signal handler."""
        self._resuming = True

    def _take(self, time_s: float) -> TickInput:
        if resume := self._resuming:
            self._resuming = False
        # To the microsecond, as a record holds it, since slew limits depend on it.
        return TickInput(round(time_s, 6), *self.rig.take(), resume)

    def _follow_readings(self) -> None:
        while not self._stopping:
            if self.rig.wait(STOP_CHECK_S):
                self.tick(self.ticks * self._period_s)

    def _follow_clock(self) -> None:
        start_s = self._clock()
        pace = TickScheduler(self._period_s, start_s)
        while not self._stopping:
            left_s = min(pace.rehearsal_s, pace.deadline_s) - self._clock()
            arrival = self.rig.await_arrival(pace.fresh_s, min(left_s, STOP_CHECK_S))
            now_s = self._clock()
            if now_s < pace.deadline_s and not (arrival and arrival.time_s >= pace.fresh_s):
                if now_s >= pace.rehearsal_s:
                    self.supervisor.warm_cache()
                    pace.rehearsal_s = math.inf
            elif now_s < pace.opens_s:
                self.rig.idle(min(pace.opens_s - now_s, STOP_CHECK_S))
            else:
                self.tick(now_s - start_s)
                pace.ticked(now_s, arrival)
                self.skipped = pace.skipped

    def _announce(self, mode: str) -> None:
        if mode != self._announced:
            self.rig.announce(mode)
            self._announced = mode

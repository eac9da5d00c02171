"""The control loop: takes a reading from the rig, asks the supervisor, and sends its commands."""

import contextlib
import math
import os
import sys
from collections import deque
from collections.abc import Callable, Sequence

from shred_bridge.channels import ActuatorFault
from shred_bridge.rig import Rig
from shred_common import clock
from shred_runtime.control.supervisor import Supervisor, Tick, TickInput
from shred_runtime.observers.base import Observer, TickReport
from shred_runtime.realtime.scheduler import TickScheduler
from shred_runtime.realtime.signals import suspend_process

STOP_CHECK_S = 0.1  # the longest wait between two looks at whether to stop


class Loop:
    """Ticks a supervisor on an open rig, by the clock or in lockstep with the readings.

    The loop owns time, the rig owns I/O, and the supervisor decides. Observers are told of each tick once
    its command has left.

    Attributes:
        ticks: How many ticks have finished.
        skipped: How many were due, and were missed because the loop was late.
        busy_waits: Whether it may keep its core awake around the time that a reading is due.
        requests: An operator's, of which each tick takes one. Any thread may append to it.
    """

    def __init__(
        self,
        rig: Rig,
        supervisor: Supervisor,
        observers: Sequence[Observer] = (),
        clock: Callable[[], float] = clock.monotonic,
    ) -> None:
        self.ticks = self.skipped = 0
        self.busy_waits = False
        self.last_tick: Tick | None = None
        self._rig, self._supervisor, self._observers = rig, supervisor, observers
        self._period_s, self._clock = supervisor.manifest.period_s, clock
        # "shadow" is no request, but is how a CSV record says that the run began in shadow.
        self.requests = deque(["shadow"] if supervisor.shadow else [])
        self._incumbents = list(supervisor.rigfile.incumbents) if supervisor.rigfile else []
        self._announced = ""
        self._stopping = self._suspending = self._resuming = False
        self._start_s = math.inf  # of a run by the clock
        self._interrupted = False  # what the actuators hold is unknown, so their safe values must come first

    def tick(self, time_s: float) -> None:
        """Run one control step, `time_s` seconds into the run."""
        self.last_tick = tick = self._supervisor.act(self._take(time_s))
        # The process may have been frozen since the reading was taken.
        if tick.commands and not self._supervisor.stood_still(self._clock() - self._start_s):
            self._rig.send(tick.commands)
        latent = self._supervisor.advance()
        self._announce(tick.mode)
        report = TickReport(self.ticks, tick, latent, self._rig.taken_s, self._rig.sent_s)
        for observer in self._observers:
            observer.on_tick(report)
        self.ticks += 1

    def run(self, lockstep: bool = False) -> None:
        """Tick until `stop` is called. However it ends, the rig is then closed with the safe values."""
        try:
            self._announce(self._supervisor.mode)
            if lockstep:
                self._follow_readings()
            else:
                self._follow_clock()
        finally:
            self._announce("safe")
            self._rig.close(self._supervisor.safe_commands())

    def stop(self) -> None:
        """Ask `run` to return after the current tick. May be called from a signal handler."""
        self._stopping = True

    def suspend(self) -> None:
        """Ask to send the safe values and suspend the process. May be called from a signal handler."""
        self._suspending = True

    def resume(self) -> None:
        """Ask to leave `safe` at the next tick. May be called from a signal handler."""
        self._resuming = True

    def _take(self, time_s: float) -> TickInput:
        request = self._next_request() if self.requests or self._resuming else ""
        reading, late = self._rig.take(clocked=self._start_s < math.inf)
        # Slew limits depend on the time, so round it as a record does, and a replay will match exactly.
        time_s = round(time_s, 6)
        inputs = TickInput(time_s, reading, late, request == "resume", self._faults(time_s))
        if self._incumbents:  # the rig gives their commands after the readings
            sensors = len(reading) - len(self._incumbents)
            commands = zip(self._incumbents, reading[sensors:], strict=True)
            arrived = {name: value for name, value in commands if not math.isnan(value)}
            inputs = inputs._replace(reading=reading[:sensors], incumbent=arrived)
        return inputs if request in ("", "resume") else inputs._replace(request=request)

    def _next_request(self) -> str:
        """After an interruption the policy is idle for a tick, so a request to drive waits for the next."""
        with contextlib.suppress(IndexError):  # there is none, or it has just been withdrawn
            if not self._interrupted or self.requests[0] in ("shadow", "handback"):
                return self.requests.popleft()
        if self._resuming and not self._interrupted:
            self._resuming = False
            return "resume"
        return ""

    def _faults(self, time_s: float) -> dict[str, ActuatorFault]:
        faults = self._rig.faults()
        interrupted, self._interrupted = self._interrupted, False
        if interrupted or self._supervisor.stood_still(time_s):
            return dict.fromkeys(self._supervisor.actuators.widths, "lost")
        return faults

    def _goes_on(self) -> bool:
        """Whether to go on ticking. If asked to suspend, this returns once the process has been continued."""
        if self._suspending:
            if self._supervisor.mode not in ("waiting", "safe"):
                self._supervisor.enter_safe("the process was suspended")
            self._announce(self._supervisor.mode)
            self._rig.make_safe(self._supervisor.safe_commands())
            self._rig.idle(STOP_CHECK_S)  # for the log to be written
            self._suspending, self._interrupted = False, True
            if not self._stopping:
                suspend_process()
        return not self._stopping

    def _follow_readings(self) -> None:
        while self._goes_on():
            if self._rig.wait(STOP_CHECK_S):
                self.tick(self.ticks * self._period_s)

    def _follow_clock(self) -> None:
        self._start_s, self._interrupted = self._clock(), True
        schedule = TickScheduler(self._period_s, self._start_s)
        while self._goes_on():
            left_s = min(schedule.warm_up_s, schedule.deadline_s) - self._clock()
            arrival = self._rig.await_arrival(schedule.fresh_s, min(left_s, STOP_CHECK_S))
            now_s = self._clock()
            if now_s < schedule.deadline_s and not (arrival and arrival.time_s >= schedule.fresh_s):
                if now_s >= schedule.warm_up_s:
                    self._rig.warm_cache()
                    self._supervisor.warm_cache()
                    schedule.warmed(self._clock() - now_s)
            elif now_s < schedule.earliest_s:
                self._rig.idle(min(schedule.earliest_s - now_s, STOP_CHECK_S))
            else:
                self.tick(now_s - self._start_s)
                schedule.ticked(now_s, arrival)
                self.skipped = schedule.skipped
                if self.busy_waits and schedule.awake_s and _can_busy_wait():
                    self._rig.busy_wait(*schedule.awake_s)

    def _announce(self, mode: str) -> None:
        if mode != self._announced:
            self._rig.announce(mode)
            self._announced = mode


def _can_busy_wait() -> bool:
    """Not on the only core, nor at real-time priority, where it could starve what delivers the readings.

    Either can change during a run: a board's service is given its priority once it has started.
    """
    if sys.platform != "linux":
        return False
    return os.sched_getscheduler(0) == os.SCHED_OTHER and len(os.sched_getaffinity(0)) > 1

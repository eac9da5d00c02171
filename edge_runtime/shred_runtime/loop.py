"""The control loop. It owns time; the rig owns bytes, and the pilot decides."""

import time

from shred_bridge.rig import Rig
from shred_runtime.pilot import Pilot
from shred_runtime.record import CsvRecord

ATTENTION_S = 0.1  # the longest wait between two looks at whether to stop


class Loop:
    def __init__(self, rig: Rig, pilot: Pilot, record: CsvRecord | None = None) -> None:
        self.rig, self.pilot, self.record = rig, pilot, record
        self.period_s = pilot.stepper.bundle.manifest.period_s
        self.ticks = self.skipped = 0
        self._announced = ""
        self._stopping = False

    def tick(self, time_s: float) -> None:
        tick = self.pilot.act(self.rig.latest())
        self.rig.send(tick.commands)
        self.pilot.advance()
        self._announce(tick.mode)
        if self.record:
            self.record.add(self.ticks, time_s, tick)
        self.ticks += 1

    def run(self, lockstep: bool = False) -> None:
        """Until `stop`. However it ends, the actuators are left at their safe values."""
        self._announce(self.pilot.mode)
        try:
            self._follow_readings() if lockstep else self._follow_clock()
        finally:
            self.rig.send(self.pilot.actuators.safe())
            self._announce("safe")

    def stop(self) -> None:
        """May be called from a signal handler: the tick in hand is finished first."""
        self._stopping = True

    def _follow_readings(self) -> None:
        while not self._stopping:
            if self.rig.wait(ATTENTION_S):
                self.tick(self.ticks * self.period_s)

    def _follow_clock(self) -> None:
        start, slot = time.monotonic(), 0
        while not self._stopping:
            now = time.monotonic() - start
            if now < slot * self.period_s:
                self.rig.idle(min(slot * self.period_s - now, ATTENTION_S))
                continue
            # Slots that have gone by are skipped: a burst of late commands would be worse than none.
            due = max(slot, round(now / self.period_s))
            self.skipped += due - slot
            self.tick(now)
            slot = due + 1

    def _announce(self, mode: str) -> None:
        if mode != self._announced:
            self.rig.announce(mode)
            self._announced = mode

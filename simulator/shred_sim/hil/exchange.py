"""Trade one reading for one command over a plant's links, either in lockstep or in real time."""

import math
import time

import numpy as np

from shred_common import clock
from shred_sim.faults import Sample
from shred_sim.hil.plant_io import HealthCheck, PlantLinks
from shred_sim.plant import Vector

COMMAND_DEADLINE = 0.6  # in periods: how long the plant waits for a command in real time
REPEAT_AFTER_S = 1.0


class LockstepExchange:
    """Send a reading and wait for its command, however long the controller takes."""

    missed = 0  # no command is ever late

    def __init__(self, links: PlantLinks, check: HealthCheck) -> None:
        self._links, self._check = links, check

    def __call__(self, sample: Sample) -> Vector:
        self._links.send(sample)
        return self._links.receive(self._check)


class RealTimeExchange:
    """Send a reading every period by the plant's own clock, as a real rig does.

    A lost reading is not sent at all, and a command stays applied until the next one arrives.
    """

    def __init__(self, links: PlantLinks, check: HealthCheck, period_s: float) -> None:
        self.missed = 0  # steps for which no command came in time
        self._links, self._check, self._period_s = links, check, period_s
        self._command: Vector = np.zeros(0)
        self._waited_steps = 0  # before control started
        self._due_s = math.nan  # when the current step began, by `clock.monotonic`

    def __call__(self, sample: Sample) -> Vector:
        links = self._links
        if math.isnan(self._due_s):
            return self._first_command(sample)
        self._await_step(1)
        self._check()
        late = links.newest_command(until_s=0)
        if np.isfinite(sample.values).any():
            self._send(sample)
        on_time = links.newest_command(self._due_s + COMMAND_DEADLINE * self._period_s)
        self.missed += on_time is None
        self._command = next(command for command in (on_time, late, self._command) if command is not None)
        return self._command

    def _first_command(self, sample: Sample) -> Vector:
        """Repeat the first reading until control starts, for a runtime discards one that comes too soon."""
        self._due_s = clock.monotonic()

        def check_and_repeat() -> None:
            self._check()
            if clock.monotonic() > self._due_s + self._period_s + REPEAT_AFTER_S:
                waited = math.ceil((clock.monotonic() - self._due_s) / self._period_s)
                self._waited_steps += waited
                self._await_step(waited)
                self._send(sample)

        self._send(sample)
        self._command = self._links.first_command(check_and_repeat)
        return self._command

    def _await_step(self, ahead: int) -> None:
        self._due_s += ahead * self._period_s
        time.sleep(max(self._due_s - clock.monotonic(), 0))

    def _send(self, sample: Sample) -> None:
        """The stamps count the steps spent waiting too, or every reading would seem late by them."""
        self._links.send(Sample(sample.step + self._waited_steps, sample.values))

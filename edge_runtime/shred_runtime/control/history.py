"""The controller's last few steps, kept so that a late reading can take the place of its forecast."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from shred_bridge.readings.timestamps import MAX_LATE_STEPS, AgedReading
from shred_common.arrays import Float32
from shred_runtime.control.imputation import Imputer
from shred_runtime.control.sensor_validation import ReadingValidator, SensorState
from shred_runtime.inference.equations import Memory
from shred_runtime.inference.policy_runner import PolicyRunner


class Step(NamedTuple):
    """A reading, and the state that it met."""

    reading: list[float]
    memory: Memory
    tracks: list[SensorState]


class StepHistory:
    """A runner behind a screen."""

    def __init__(self, runner: PolicyRunner, screen: ReadingValidator) -> None:
        self._runner, self._screen = runner, screen
        self._fill = Imputer.of(runner.bundle.manifest)
        self._steps: deque[Step] = deque(maxlen=MAX_LATE_STEPS)
        self.reset()

    def reset(self) -> None:
        """Go back to a clean window."""
        self._runner.reset()
        self._steps.clear()
        self.tracks = [SensorState()] * len(self._screen.sieves)

    def act(self, reading: list[float]) -> tuple[list[float], Float32]:
        """What the policy was given, and the coefficients that it gave."""
        used = self._meet(reading)
        return used, self._runner.act(used)

    def advance(self) -> None:
        self._runner.advance()

    def warm_cache(self) -> Float32:
        forecast = self._runner.forecast
        return self._runner.warm_cache(self._fill(self._screen(self.tracks, forecast, forecast), forecast))

    def skip(self, steps: int) -> None:
        """Let forecasts stand for steps that had no tick, so that the window keeps to the plant's time."""
        for _ in range(steps):
            self._runner.absorb(self._meet([math.nan] * len(self.tracks)))

    def revise(self, late: Sequence[AgedReading]) -> None:
        """Leave the state as it would be had these come on time. A duplicate is ignored."""
        oldest = 0
        for age, sensor, value in late:
            if 0 < age <= len(self._steps) and math.isnan(self._steps[-age].reading[sensor]):
                self._steps[-age].reading[sensor] = value
                oldest = max(oldest, age)
        if oldest:
            undone = [self._steps.pop() for _ in range(oldest)]
            _, memory, self.tracks = undone[-1]
            self._runner.restore(memory)
            for step in reversed(undone):
                self._runner.absorb(self._meet(step.reading))

    def _meet(self, reading: list[float]) -> list[float]:
        self._steps.append(Step(reading, self._runner.snapshot(), self.tracks))
        forecast = self._runner.forecast
        self.tracks = self._screen(self.tracks, reading, forecast)
        return self._fill(self.tracks, forecast)

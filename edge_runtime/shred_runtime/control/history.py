"""The last few steps of control, kept so that a late reading can replace the forecast that stood for it."""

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
    """A reading, and the state of the policy and the sensors just before it."""

    reading: list[float]
    memory: Memory
    sensor_states: list[SensorState]
    shortfall: Float32 | None = None  # for a stateful policy: what was applied, less its command
    following: float | None = None  # if another controller drove: see `PolicyRunner.follow`


class StepHistory:
    """Validates each reading, substitutes the forecast for bad values, and runs the policy.

    The last `MAX_LATE_STEPS` steps are kept, so that a late reading can be applied to the step it belongs to.
    """

    def __init__(self, runner: PolicyRunner, validator: ReadingValidator) -> None:
        self._runner, self._validate = runner, validator
        self._impute = Imputer.of(runner.bundle.manifest)
        self._steps: deque[Step] = deque(maxlen=MAX_LATE_STEPS)
        self.forecast: list[float] = []  # of the newest step's reading
        runner.reset()
        self.restart()

    def restart(self) -> None:
        """Forget every step, and all of the policy's memory but its integrators."""
        self._runner.restart()
        self._steps.clear()
        self.sensor_states = [SensorState()] * len(self._validate.sensors)

    def act(self, reading: list[float]) -> tuple[list[float], Float32]:
        """Begin a step. Returns the reading with its bad values replaced, and the policy's coefficients."""
        used = self._validate_and_fill(reading)
        return used, self._runner.act(used, self._imputed() if self._runner.is_stateful else ())

    def advance(self, shortfall: Float32 | None = None, following: float | None = None) -> Float32:
        """Finish the step that `act` began. Returns the policy's latent state."""
        if shortfall is None:
            return self._runner.advance()
        self._steps[-1] = self._steps[-1]._replace(shortfall=shortfall, following=following)
        if following is not None:
            return self._runner.follow(shortfall, following)
        return self._runner.advance(shortfall)

    def warm_cache(self) -> Float32:
        """Do the work of `act` on the forecast, and change nothing. Returns the coefficients."""
        forecast = self._runner.forecast
        states = self._validate(self.sensor_states, forecast, forecast)
        return self._runner.warm_cache(self._impute(states, forecast))

    def skip(self, steps: int) -> None:
        """Fill steps that had no tick with forecasts, so that the window keeps to the plant's time."""
        for _ in range(steps):
            self._absorb([math.nan] * len(self.sensor_states))

    def apply_late_readings(self, late: Sequence[AgedReading]) -> None:
        """Rewind, and run forward again as if these readings had come on time. Duplicates are ignored."""
        oldest = 0
        for age, sensor, value in late:
            if 0 < age <= len(self._steps) and math.isnan(self._steps[-age].reading[sensor]):
                self._steps[-age].reading[sensor] = value
                oldest = max(oldest, age)
        if oldest:
            undone = [self._steps.pop() for _ in range(oldest)]
            _, memory, self.sensor_states, *_ = undone[-1]
            self._runner.restore(memory)
            for step in reversed(undone):
                self._absorb(step.reading, step.shortfall, step.following)

    def _absorb(
        self, reading: list[float], shortfall: Float32 | None = None, following: float | None = None
    ) -> None:
        self._runner.take(self._validate_and_fill(reading), self._imputed())
        self.advance(shortfall, following)

    def _imputed(self) -> list[bool]:
        return [state.verdict != "good" for state in self.sensor_states]

    def _validate_and_fill(self, reading: list[float]) -> list[float]:
        self._steps.append(Step(reading, self._runner.snapshot(), self.sensor_states))
        self.forecast = forecast = self._runner.forecast
        self.sensor_states = self._validate(self.sensor_states, reading, forecast)
        return self._impute(self.sensor_states, forecast)

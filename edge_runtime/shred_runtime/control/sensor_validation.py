"""Classifies each sensor's reading as good, missing, a spike or stuck.

`docs/concepts/sensor-faults.md` gives the rules in words.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from shred_bridge.config.model import RigFile
from shred_runtime.bundle.manifest import Manifest
from shred_runtime.inference.equations import MAX_SCALED_READING

Verdict = Literal["good", "missing", "spike", "stuck"]

# This many outliers in a row are accepted as a real change. It takes more outside the range of training.
OUTLIER_CONFIRM_COUNT = 2
OUTLIER_CONFIRM_COUNT_OUT_OF_RANGE = 4
RANGE_MARGIN = 0.05  # of the range that training saw


class SensorState(NamedTuple):
    """One sensor's recent health. Immutable, so that `StepHistory` can keep old states without copying."""

    verdict: Verdict = "missing"  # on this step's reading
    last_value: float = math.nan  # the last reading, good or not
    last_valid: float = math.nan  # the last good reading
    valid_count: int = 0  # good readings so far
    missed_steps: int = 0  # steps since the last good reading, not counting spikes
    outlier_streak: int = 0  # readings in a row that were far from both the forecast and `last_valid`
    repeats: int = 0  # readings in a row that equalled the one before
    stuck: bool = False


@dataclass(frozen=True)
class SensorValidator:
    """One sensor's range, spike and stuck checks. Thresholds are in its own units; infinity turns one off."""

    low: float  # `low` to `high`: the range that training saw, with a margin
    high: float
    max_magnitude: float  # a larger value could overflow the network, and counts as missing
    spike: float = math.inf  # the distance from the forecast beyond which a reading is an outlier
    max_repeats: float = math.inf
    usual_residual: float = math.inf  # a healthy reading's median distance from the forecast

    def classify(
        self, state: SensorState, value: float, forecast: float, any_sensor_changed: bool
    ) -> SensorState:
        """The sensor's next state, given this step's reading.

        A repeated value is suspect only if `any_sensor_changed`, since otherwise the plant may be at rest.
        """
        _, last_value, last_valid, valid_count, missed_steps, outliers, repeats, stuck = state
        if not abs(value) < self.max_magnitude:
            return SensorState(
                "missing", last_value, last_valid, valid_count, missed_steps + 1, outliers, repeats, stuck
            )

        residual = abs(value - forecast)
        repeats = repeats + 1 if value == last_value else 0
        if repeats > self.max_repeats and (stuck or (any_sensor_changed and residual > self.usual_residual)):
            return SensorState(
                "stuck", value, last_valid, valid_count, missed_steps + 1, outliers, repeats, stuck=True
            )

        allowed = self.spike * math.sqrt(1 + missed_steps)  # a forecast grows less sure with every step
        outliers = outliers + 1 if residual > allowed and abs(value - last_valid) > allowed else 0
        if outliers:
            in_range = self.in_training_range(value)
            if outliers < (OUTLIER_CONFIRM_COUNT if in_range else OUTLIER_CONFIRM_COUNT_OUT_OF_RANGE):
                return SensorState("spike", value, last_valid, valid_count, missed_steps, outliers, repeats)
        return SensorState("good", value, value, valid_count + 1, 0, outliers, repeats)

    def in_training_range(self, value: float) -> bool:
        return self.low <= value <= self.high


class ReadingValidator:
    """Validates a whole reading, with one `SensorValidator` for each of the bundle's sensors."""

    def __init__(self, manifest: Manifest, rigfile: RigFile | None) -> None:
        self.sensors = [_validator(manifest, rigfile, index) for index in range(len(manifest.sensors))]

    def __call__(
        self, states: Sequence[SensorState], reading: Sequence[float], forecast: Sequence[float]
    ) -> list[SensorState]:
        """Each sensor's next state."""
        changed = any(abs(value - state.last_value) > 0 for value, state in zip(reading, states, strict=True))
        rows = zip(self.sensors, states, reading, forecast, strict=True)
        return [sensor.classify(state, value, expected, changed) for sensor, state, value, expected in rows]


def _validator(manifest: Manifest, rigfile: RigFile | None, index: int) -> SensorValidator:
    """With no spike or stuck check for a set point, an unscreened sensor or an uncalibrated bundle."""
    low, high = (manifest.limits["sensors"][end][index] for end in ("low", "high"))
    margin = RANGE_MARGIN * (high - low)
    bounds = low - margin, high + margin, MAX_SCALED_READING / 2 * manifest.scaling["scale"][index]
    sensor = rigfile.sensors[manifest.sensors[index]] if rigfile else None
    if manifest.calibration is None or (sensor and (sensor.hold or not sensor.screen)):
        return SensorValidator(*bounds)
    thresholds = manifest.calibration.sensors[index]
    return SensorValidator(
        *bounds,
        spike=math.inf if thresholds.spike is None else thresholds.spike,
        max_repeats=math.inf if thresholds.repeats is None else thresholds.repeats,
        usual_residual=thresholds.usual,
    )

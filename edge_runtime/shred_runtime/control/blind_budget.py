"""The blind budget: for how long, and how often, the forecast may stand in for a sensor."""

import math
from collections.abc import Sequence

from shred_bridge.channels import Sensor
from shred_bridge.config.model import RigFile
from shred_runtime.bundle.manifest import Manifest
from shred_runtime.control.scattered_loss import LossMonitor
from shred_runtime.control.sensor_validation import SensorState

UNTESTED_BUDGET = 10  # steps: the most that export allows where no plant can show that more is safe
BUDGET_SOURCE_KEY = "blind_budgets"  # in a bundle's provenance. The first release wrote none


class BlindBudget:
    """Decides when sensors have been lost for too long, or too often, for control to go on.

    The budgets are those that export measured, unless the rig file sets its own. A set point (`hold`) never
    times out, and is ignored in deciding whether all sensors are lost.

    Attributes:
        joint: Steps allowed with several sensors lost at once.
        per_sensor: Steps allowed with only that sensor lost, in the bundle's order.
        loss: Must be shown every tick's arrivals. It leaves out sensors whose budget is their own or `inf`.
        untested: The sensors with a long budget from an old export, which did not try it under disturbance.
    """

    def __init__(self, manifest: Manifest, rigfile: RigFile | None) -> None:
        self.sensors = [rigfile.sensors[name] if rigfile else Sensor(name, "") for name in manifest.sensors]
        self._measuring_count = sum(not sensor.hold for sensor in self.sensors)
        self.joint = math.inf
        alone = [math.inf] * len(self.sensors)
        self.startup_budget = self.startup_readings = 0
        if calibration := manifest.calibration:
            self.joint = calibration.budget
            alone = [thresholds.budget for thresholds in calibration.sensors]
            self.startup_budget, self.startup_readings = calibration.opening_budget, calibration.settling
        is_old = calibration is not None and BUDGET_SOURCE_KEY not in manifest.provenance
        chosen = rigfile.safety.budget if rigfile else None
        self.untested = [
            sensor.name
            for sensor, steps in zip(self.sensors, alone, strict=True)
            if is_old and _uses_default(sensor) and steps > max(UNTESTED_BUDGET, chosen or 0)
        ]
        if rigfile and rigfile.safety.budget is not None:
            self.joint, self.startup_readings = rigfile.safety.budget, 0
            alone = [max(steps, self.joint) for steps in alone]
        self.per_sensor = [
            _own_budget(sensor, steps) for sensor, steps in zip(self.sensors, alone, strict=True)
        ]
        rows = enumerate(zip(self.sensors, self.per_sensor, strict=True))
        self.loss = LossMonitor(
            [i for i, (sensor, steps) in rows if _uses_default(sensor) and steps < math.inf]
        )

    def ignore_scattered_loss(self) -> None:
        """Count only steps in a row, as the first release did, so that its records replay as they ran."""
        self.loss = LossMonitor([])

    def exceeded_reason(self, states: Sequence[SensorState]) -> str:
        """Which budget has run out, in words for the operator, or "" if none has."""
        if self.loss.lossy:
            names = ", ".join(self.sensors[index].name for index in self.loss.lossy)
            return f"most readings of {names} are being lost, which has spent the blind budget"
        if not any(state.missed_steps for state in states):
            return ""
        rows = list(zip(self.sensors, states, self.per_sensor, strict=True))
        readings = max((state.valid_count for sensor, state, _ in rows if not sensor.hold), default=0)
        # During start-up, apply the shorter start-up budget only if every sensor is lost. Going safe resets
        # the window, which would discard the readings collected so far.
        if 0 < readings < self.startup_readings:
            lost = self._lost_for_over(states, self.startup_budget)
            if len(lost) == self._measuring_count:
                return _reason(lost, self.startup_budget)
        # Export measured the loss of one sensor and of all, so any number between gets the stricter budget.
        lost = self._lost_for_over(states, self.joint)
        if lost and (len(lost) == self._measuring_count or sum(sensor.budget is None for sensor in lost) > 1):
            return _reason(lost, self.joint)
        for sensor, state, steps in rows:
            if state.missed_steps > steps:
                return _reason([sensor], steps)
        return ""

    def _lost_for_over(self, states: Sequence[SensorState], steps: float) -> list[Sensor]:
        pairs = zip(self.sensors, states, strict=True)
        return [sensor for sensor, state in pairs if state.missed_steps > steps and not sensor.hold]


def _uses_default(sensor: Sensor) -> bool:
    return sensor.budget is None and not sensor.hold


def _own_budget(sensor: Sensor, default: float) -> float:
    if sensor.hold:
        return math.inf
    return default if sensor.budget is None else sensor.budget


def _reason(sensors: Sequence[Sensor], steps: float) -> str:
    names = ", ".join(sensor.name for sensor in sensors)
    return f"no good reading of {names} within the blind budget of {steps:g} steps"

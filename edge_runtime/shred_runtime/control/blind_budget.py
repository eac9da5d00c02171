"""For how long the forecast may stand in: as export measured it, unless the rig file says otherwise."""

import math
from collections.abc import Sequence

from shred_bridge.channels import Sensor
from shred_bridge.config.model import RigFile
from shred_runtime.bundle.manifest import Manifest
from shred_runtime.control.sensor_validation import SensorState


class BlindBudget:
    """In steps."""

    def __init__(self, manifest: Manifest, rigfile: RigFile | None) -> None:
        measured = manifest.calibration
        sensors = [rigfile.sensors[name] if rigfile else Sensor(name, "") for name in manifest.sensors]
        self.joint = measured.budget if measured else math.inf
        alone = [trust.budget for trust in measured.sensors] if measured else [math.inf] * len(sensors)
        self._opening, self._settling = (measured.opening_budget, measured.settling) if measured else (0, 0)
        if rigfile and rigfile.safety.budget is not None:
            self.joint, self._settling = rigfile.safety.budget, 0
            alone = [max(steps, self.joint) for steps in alone]
        self.each = [
            math.inf if sensor.hold else steps if sensor.budget is None else sensor.budget
            for sensor, steps in zip(sensors, alone, strict=True)
        ]
        self._sensors = sensors
        self._measuring = sum(not sensor.hold for sensor in sensors)

    def exceeded_reason(self, tracks: Sequence[SensorState]) -> str:
        """Why the forecast can stand in no longer, or nothing while it can."""
        if not any(track.missed_steps for track in tracks):
            return ""
        rows = list(zip(self._sensors, tracks, self.each, strict=True))
        seen = max((track.valid_count for sensor, track, _ in rows if not sensor.hold), default=0)
        # Going safe empties the window, so a sensor that is still filling it is reason to go on.
        if 0 < seen < self._settling and len(gone := self._gone(tracks, self._opening)) == self._measuring:
            return _reason(gone, self._opening)
        # Only one sensor and all of them were measured, so any number between gets the stricter budget.
        gone = self._gone(tracks, self.joint)
        if gone and (len(gone) == self._measuring or sum(sensor.budget is None for sensor in gone) > 1):
            return _reason(gone, self.joint)
        for sensor, track, steps in rows:
            if track.missed_steps > steps:
                return _reason([sensor], steps)
        return ""

    def _gone(self, tracks: Sequence[SensorState], steps: float) -> list[Sensor]:
        pairs = zip(self._sensors, tracks, strict=True)
        return [sensor for sensor, track in pairs if track.missed_steps > steps and not sensor.hold]


def _reason(sensors: Sequence[Sensor], steps: float) -> str:
    names = ", ".join(sensor.name for sensor in sensors)
    return f"no good reading of {names} within the blind budget of {steps:g} steps"

"""Substitutes a forecast for each reading that is missing or rejected."""

from collections.abc import Sequence

import numpy as np

from shred_runtime.bundle.manifest import Manifest
from shred_runtime.control.sensor_validation import SensorState

RIDGE = 1e-3  # of each variance, since two sensors may err exactly alike


class Imputer:
    """Fills a reading's bad values with the forecast, corrected by the good ones where it needs that.

    The plain forecast, which the paper and `PolicyRunner` use, serves while it has enough of that sensor's
    own readings to go by. Without them it feeds on its own errors, and can drive a plant unstable. The good
    sensors b show how it errs now, so the forecast of sensors a is then corrected as in a Kalman filter's
    update, by Σ_ab Σ_bb⁻¹ (s_b − ŝ_b).

    Args:
        covariance: Σ, of the forecast's residuals on validation episodes, (sensors, sensors).
        settling: How many readings of a sensor the forecast needs, and how many steps it then lasts unaided.
        stateful: Such a policy is trained on its own forecasts from its first step, so it needs no readings.
    """

    def __init__(self, covariance: Sequence[Sequence[float]], settling: int, stateful: bool = False) -> None:
        variances = np.diag(covariance)
        self.covariance = np.array(covariance) + np.diag(np.where(variances > 0, RIDGE * variances, 1.0))
        self.settling, self.readings_needed = settling, 0 if stateful else settling

    @classmethod
    def of(cls, manifest: Manifest) -> "Imputer":
        """The imputer for a bundle. Without a calibration it corrects nothing."""
        if calibration := manifest.calibration:
            return cls(calibration.covariance, calibration.settling, manifest.encoder == "stateful")
        return cls(np.eye(len(manifest.sensors)).tolist(), 0)

    def __call__(self, states: Sequence[SensorState], forecast: Sequence[float]) -> list[float]:
        """One value for each sensor: its reading if that is good, and otherwise a substitute."""
        pairs = zip(states, forecast, strict=True)
        used = [state.last_valid if state.verdict == "good" else expected for state, expected in pairs]
        drifting = [i for i, s in enumerate(states) if s.verdict != "good" and self._needs_correction(s)]
        if not drifting:
            return used
        # Leave out sensors that were accepted only after repeated outliers: their residual reflects a jump
        # in that sensor, and would corrupt the correction of the others.
        good = [i for i, s in enumerate(states) if s.verdict == "good" and not s.outlier_streak]
        corrected, columns = np.array(used), self.covariance[:, good]
        residuals = (corrected - forecast)[good]
        corrected[drifting] += columns[drifting] @ np.linalg.solve(columns[good], residuals)
        return list(corrected.tolist())

    def _needs_correction(self, state: SensorState) -> bool:
        return state.stuck or state.valid_count < self.readings_needed or state.missed_steps > self.settling

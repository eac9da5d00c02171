"""What stands in for a reading that is missing or rejected."""

from collections.abc import Sequence

import numpy as np

from shred_runtime.bundle.manifest import Manifest
from shred_runtime.control.sensor_validation import SensorState

RIDGE = 1e-3  # of each variance, since two sensors may err exactly alike


class Imputer:
    """The paper's forecast, as long as it has enough of that sensor's own readings to go by.

    Without them it feeds on its own errors, and can drive a plant unstable. The sensors that are present
    show how it errs now, so it is then corrected as in a Kalman filter's update: by Σ_ab Σ_bb⁻¹ (s_b − ŝ_b),
    where Σ is the covariance of its residuals on validation episodes.
    """

    def __init__(self, covariance: Sequence[Sequence[float]], settling: int) -> None:
        variances = np.diag(covariance)
        self._covariance = np.array(covariance) + np.diag(np.where(variances > 0, RIDGE * variances, 1.0))
        self._settling = settling

    @classmethod
    def of(cls, manifest: Manifest) -> "Imputer":
        if measured := manifest.calibration:
            return cls(measured.covariance, measured.settling)
        return cls(np.eye(len(manifest.sensors)).tolist(), 0)  # which corrects nothing

    def __call__(self, tracks: Sequence[SensorState], forecast: Sequence[float]) -> list[float]:
        pairs = zip(tracks, forecast, strict=True)
        used = [track.believed if track.verdict == "good" else guess for track, guess in pairs]
        adrift = [index for index, t in enumerate(tracks) if t.verdict != "good" and self._is_adrift(t)]
        if not adrift:
            return used
        # A reading that had to insist on being believed is news of that sensor, and not of the others.
        here = [index for index, t in enumerate(tracks) if t.verdict == "good" and not t.surprises]
        corrected, columns = np.array(used), self._covariance[:, here]
        corrected[adrift] += columns[adrift] @ np.linalg.solve(columns[here], (corrected - forecast)[here])
        return list(corrected.tolist())

    def _is_adrift(self, track: SensorState) -> bool:
        return track.stuck or track.valid_count < self._settling or track.missed_steps > self._settling

"""From a tick's reading to what the actuators get, and the mode that says on what grounds."""

from typing import Literal, NamedTuple

import numpy as np

from shred_runtime.actuators import Actuators
from shred_runtime.arrays import Float32, Float64
from shred_runtime.stepper import Stepper

Mode = Literal["waiting", "live", "partial", "blind", "safe"]


class Tick(NamedTuple):
    mode: Mode
    reading: Float64  # what the link delivered, NaN where nothing
    used: Float64  # what the policy was given, NaN where it was not asked
    commands: dict[str, Float32]


class Pilot:
    """Pure, like the stepper, so that a replay gives what the run gave."""

    def __init__(self, stepper: Stepper, actuators: Actuators) -> None:
        self.stepper, self.actuators = stepper, actuators
        self.mode: Mode = "waiting"
        self._heard = np.full(len(stepper.bundle.manifest.sensors), np.nan)

    def act(self, reading: Float64) -> Tick:
        known = np.isfinite(reading)
        if self.mode == "waiting":
            used = self._heard = np.where(known, reading, self._heard)
            if np.isnan(used).any():
                return Tick("waiting", reading, np.full_like(used, np.nan), self.actuators.safe())
        else:
            used = np.where(known, reading, self.stepper.forecast)
        self.mode = "live" if known.all() else "partial" if known.any() else "blind"
        return Tick(self.mode, reading, used, self.actuators.command(self.stepper.act(used)))

    def advance(self) -> None:
        if self.mode != "waiting":
            self.stepper.advance()

"""Tells a sensor that has gone away from one that is slow, or that has lost a reading or two."""

from collections import deque

MIN_ABSENT_STEPS = 4
ABSENT_INTERVALS = 2.5  # of the sensor's own interval between readings
SETTLING_READINGS = 3  # after so many at every step, another changes nothing


class Absence:
    """One sensor's silence, against its usual interval.

    Attributes:
        steps: Since its last reading. It stays 0 until the first.
    """

    def __init__(self) -> None:
        self.steps = 0
        self._heard = False
        self._gaps: deque[int] = deque(maxlen=2)  # the shorter is the usual one, as either may be an outage

    def update(self, heard: bool) -> bool:
        """Count one step, and return whether the sensor is now away."""
        if heard:
            if self._heard:
                self._gaps.append(self.steps + 1)
            self.steps, self._heard = 0, True
            return False
        self.steps += self._heard
        return self.steps >= max(MIN_ABSENT_STEPS, ABSENT_INTERVALS * min(self._gaps, default=1))

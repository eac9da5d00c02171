"""Checks a rig file's trips: a reading beyond a bound, or too far from its set point for too long."""

import math
from collections.abc import Sequence

from shred_bridge.config.model import Trip
from shred_runtime.control.sensor_validation import SensorState


class TripMonitor:
    """Times each trip's condition, over the ticks at which the policy drives.

    It goes by each sensor's last reading, and never by a forecast. Screening cannot hide a reading from it,
    except for one lone outlier.
    """

    def __init__(self, trips: Sequence[Trip], sensors: Sequence[str]) -> None:
        self.trips, self._sensors = trips, sensors
        self._since_s: dict[Trip, float] = {}

    def reset(self) -> None:
        self._since_s.clear()

    def check(self, time_s: float, states: Sequence[SensorState]) -> str:
        """What has tripped, in words, or "" if nothing has."""
        for trip in self.trips:
            if not self._condition(trip, states):
                self._since_s.pop(trip, None)
            elif round(time_s - self._since_s.setdefault(trip, time_s), 6) >= trip.for_s:
                return self.reason(trip, states)
        return ""

    def reason(self, trip: Trip, states: Sequence[SensorState]) -> str:
        return f"a trip: {self._condition(trip, states)}{f', for {trip.for_s:g} s' if trip.for_s else ''}"

    def _condition(self, trip: Trip, states: Sequence[SensorState]) -> str:
        value = self._reading(trip.sensor, states)
        target = self._reading(trip.setpoint, states) if trip.setpoint else math.nan
        if value > trip.above:
            return f"{trip.sensor} read {value:g}, which is above {trip.above:g}"
        if value < trip.below:
            return f"{trip.sensor} read {value:g}, which is below {trip.below:g}"
        if abs(value - target) > trip.beyond:
            return f"{trip.sensor} read {value:g}, over {trip.beyond:g} from {trip.setpoint} at {target:g}"
        return ""

    def _reading(self, name: str, states: Sequence[SensorState]) -> float:
        state = states[self._sensors.index(name)]
        return state.last_valid if state.outlier_streak == 1 else state.last_value

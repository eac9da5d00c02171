"""Assign readings that carry a timestamp to the step in which they were taken.

Nothing here reads a clock: the caller passes the time, so that lockstep can use simulated time.
"""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from shred_bridge.channels import Sensor, stamp_channel
from shred_bridge.drop_counter import DropCounter
from shred_bridge.readings.sender_clock import SenderClock

MAX_LATE_STEPS = 16  # for each step that a reading is late, the controller must redo one step
MAX_PENDING = 1 << 14


class AgedReading(NamedTuple):
    """One sensor's value, and how many steps ago it was taken."""

    age: int  # in steps, with 0 for this one
    sensor: int  # its index in a reading
    value: float


class StampedReadings:
    """Holds timestamped values until a tick asks how old each one is."""

    def __init__(self, sensors: Sequence[Sensor], drops: Mapping[str, DropCounter], period_s: float) -> None:
        self._drops, self._period_s = drops, period_s
        self._stamped: dict[str, list[tuple[int, Sensor]]] = {}
        for index, sensor in enumerate(sensors):
            if sensor.stamp is not None:
                self._stamped.setdefault(stamp_channel(sensor).name, []).append((index, sensor))
        self._clocks = {
            name: SenderClock(members[0][1], period_s, max_age_s=(MAX_LATE_STEPS + 0.5) * period_s)
            for name, members in self._stamped.items()
        }
        self._pending: deque[tuple[float, int, float]] = deque(maxlen=MAX_PENDING)

    def sensors_in(self, report: Mapping[str, float]) -> list[str]:
        """The sensors for which a report has both a value and a stamp."""
        return [
            sensor.name
            for stamp, members in self._stamped.items()
            if math.isfinite(report.get(stamp, math.nan))
            for _, sensor in members
            if sensor.name in report
        ]

    def add(self, values: Mapping[str, float], report: Mapping[str, float], now_s: float) -> set[str]:
        """Hold the scaled `values` of the `sensors_in` a report.

        Returns:
            The sensors whose stamp is no newer than one already seen.
        """
        not_new: set[str] = set()
        for name, members in self._stamped.items():
            if not math.isfinite(stamp := report.get(name, math.nan)):
                continue
            readings = [(index, values.get(sensor.name, math.nan)) for index, sensor in members]
            readings = [(index, value) for index, value in readings if not math.isnan(value)]
            clock, first = self._clocks[name], members[0][1]
            if stamp <= clock.newest:
                not_new.update(sensor.name for _, sensor in members)
            if not readings:  # so the stamp dates nothing, and may well be the time of sending
                continue
            if not clock.can_resolve(stamp):
                what = f"a reading of {first.name} with the stamp {stamp:g}, which is too large to be a time"
                self._drops[first.link].add("out of range", what)
            elif (taken_s := clock.to_local(stamp, now_s)) is None:
                what = (
                    f"a reading of {first.name} over {MAX_LATE_STEPS} steps old. Check stamp and stamp_unit"
                )
                self._drops[first.link].add("too late", what)
            else:
                self._pending.extend((taken_s, index, value) for index, value in readings)
        return not_new

    def take(self, now_s: float) -> list[AgedReading]:
        """Return the newest value for each sensor and step, and forget them all."""
        if not self._pending:
            return []
        aged = {
            (max(round((now_s - taken_s) / self._period_s), 0), index): value
            for taken_s, index, value in sorted(self._pending, key=lambda pending: pending[0])
        }
        self._pending.clear()
        return [
            AgedReading(age, index, value) for (age, index), value in aged.items() if age <= MAX_LATE_STEPS
        ]

"""Readings that say when they were taken, placed on our clock and in our steps. The caller gives the time."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from shred_bridge.channels import UNITS_S, Sensor, stamp_channel
from shred_bridge.drop_counter import DropCounter

MAX_LATE_STEPS = 16  # steps. Each one that a reading is late costs the controller one more advance
DRIFT = 0.02  # between two clocks. An Arduino's ceramic resonator is good to about 0.005
MAX_PENDING = 1 << 14


class AgedReading(NamedTuple):
    age: int  # in steps, with 0 for this one
    sensor: int
    value: float


class SenderClock:
    """Nothing tells how long the quickest message took, so that one counts as on time."""

    def __init__(self, period_s: float) -> None:
        self.newest_s = -math.inf
        self._period_s = period_s
        self._offset_s = self._heard_s = math.nan
        self._lag_s = 0.0
        self._restarted_s = math.inf

    def place(self, stamp_s: float, now_s: float) -> float | None:
        """When, on our clock, the reading was taken. None where that is too long ago to use."""
        period_s = self._period_s
        if math.isnan(self._offset_s):
            self._offset_s, self._heard_s = now_s - stamp_s, now_s
        lag_s, lag_before_s = now_s - stamp_s - self._offset_s, self._lag_s
        slack_s = DRIFT * (now_s - self._heard_s)
        self._lag_s, self._heard_s = lag_s, now_s

        if lag_s - slack_s > (MAX_LATE_STEPS + 0.5) * period_s:
            if not self._has_restarted(stamp_s, now_s, abs(lag_s - lag_before_s) <= period_s / 2 + slack_s):
                return None
            self.newest_s, shift_s = stamp_s, lag_s
        elif lag_s < -period_s / 2 - slack_s:
            if lag_before_s >= -period_s / 2:  # one stamp from the future may be a wrong digit
                return now_s
            shift_s = max(lag_s, lag_before_s)
        elif lag_s <= slack_s:
            shift_s = lag_s
        else:  # drift creeps up on us, whereas a delay comes at once and keeps its whole steps
            shift_s = min(max(math.remainder(lag_s, period_s), -slack_s), slack_s)
        self._offset_s += shift_s
        self._lag_s -= shift_s
        self.newest_s, self._restarted_s = max(self.newest_s, stamp_s), math.inf
        return min(stamp_s + self._offset_s, now_s)

    def _has_restarted(self, stamp_s: float, now_s: float, keeping_pace: bool) -> bool:
        """Stamps went back, and have kept pace with our clock since. A replayed backlog comes faster."""
        if not keeping_pace:
            self._restarted_s = now_s if stamp_s < self.newest_s else math.inf
        return now_s - self._restarted_s > 1.5 * self._period_s


class StampedReadings:
    """Holds stamped readings until a tick asks how old each is."""

    def __init__(self, sensors: Sequence[Sensor], drops: Mapping[str, DropCounter], period_s: float) -> None:
        self._drops, self._period_s = drops, period_s
        self._stamped: dict[str, list[tuple[int, Sensor]]] = {}
        for index, sensor in enumerate(sensors):
            if sensor.stamp is not None:
                self._stamped.setdefault(stamp_channel(sensor).name, []).append((index, sensor))
        self._clocks = {name: SenderClock(period_s) for name in self._stamped}
        self._pending: deque[tuple[float, int, float]] = deque(maxlen=MAX_PENDING)

    def keep(self, values: dict[str, float], report: Mapping[str, float], now_s: float) -> set[str]:
        """Takes out of `values` those that `report` has a stamp for. Returns the names that were no news."""
        old: set[str] = set()
        for name, members in self._stamped.items():
            if not math.isfinite(stamp := report.get(name, math.nan)):
                continue
            clock, first = self._clocks[name], members[0][1]
            stamp_s, newest_s = stamp * UNITS_S.get(first.stamp_unit, self._period_s), clock.newest_s
            if (taken_s := clock.place(stamp_s, now_s)) is None:
                what = (
                    f"a reading of {first.name} over {MAX_LATE_STEPS} steps old. Check stamp and stamp_unit"
                )
                self._drops[first.link].add("too late", what)
            for index, sensor in members:
                value = values.pop(sensor.name, math.nan)
                if taken_s is not None and not math.isnan(value):
                    self._pending.append((taken_s, index, value))
                if stamp_s <= newest_s:
                    old.add(sensor.name)
        return old

    def take(self, now_s: float) -> list[AgedReading]:
        """For each sensor and step, the reading that was taken last."""
        dated = {
            (max(round((now_s - taken_s) / self._period_s), 0), index): value
            for taken_s, index, value in sorted(self._pending, key=lambda pending: pending[0])
        }
        self._pending.clear()
        return [
            AgedReading(age, index, value) for (age, index), value in dated.items() if age <= MAX_LATE_STEPS
        ]

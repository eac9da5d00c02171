"""Assign readings that carry a timestamp to the step in which they were taken.

Nothing here reads a clock: the caller passes the time, so that lockstep can use simulated time.
"""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from shred_bridge.channels import UNITS_S, Sensor, stamp_channel
from shred_bridge.drop_counter import DropCounter

MAX_LATE_STEPS = 16  # for each step that a reading is late, the controller must redo one step
MAX_DRIFT = 0.02  # the most that two clocks' rates may differ. An Arduino's resonator is good to 0.005
MAX_PENDING = 1 << 14


class AgedReading(NamedTuple):
    """One sensor's value, and how many steps ago it was taken."""

    age: int  # in steps, with 0 for this one
    sensor: int  # its index in a reading
    value: float


class SenderClock:
    """Maps one sender's timestamps to the local clock, following its drift and its restarts.

    One-way latency cannot be measured, so the smallest delay seen is taken as zero.
    """

    def __init__(self, period_s: float) -> None:
        self.newest_s = -math.inf
        self._period_s = period_s
        self._offset_s = self._heard_s = math.nan
        self._lag_s = 0.0
        self._restarted_s = math.inf

    def to_local(self, stamp_s: float, now_s: float) -> float | None:
        """Return when a reading was taken, on the local clock, or None if it is too old to use."""
        period_s = self._period_s
        if math.isnan(self._offset_s):
            self._offset_s, self._heard_s = now_s - stamp_s, now_s
        lag_s, lag_before_s = now_s - stamp_s - self._offset_s, self._lag_s
        slack_s = MAX_DRIFT * (now_s - self._heard_s)
        self._lag_s, self._heard_s = lag_s, now_s

        if lag_s - slack_s > (MAX_LATE_STEPS + 0.5) * period_s:  # too old, unless the sender has restarted
            if not self._has_restarted(stamp_s, now_s, abs(lag_s - lag_before_s) <= period_s / 2 + slack_s):
                return None
            self.newest_s, shift_s = stamp_s, lag_s
        elif lag_s < -period_s / 2 - slack_s:
            if lag_before_s >= -period_s / 2:  # one stamp from the future may be a wrong digit
                return now_s
            shift_s = max(lag_s, lag_before_s)
        elif lag_s <= slack_s:  # on time, within what drift can explain
            shift_s = lag_s
        else:  # late. Drift is gradual, so correct only a fraction of a step, and count the rest as delay
            shift_s = min(max(math.remainder(lag_s, period_s), -slack_s), slack_s)
        self._offset_s += shift_s
        self._lag_s -= shift_s
        self.newest_s, self._restarted_s = max(self.newest_s, stamp_s), math.inf
        return min(stamp_s + self._offset_s, now_s)

    def _has_restarted(self, stamp_s: float, now_s: float, keeping_pace: bool) -> bool:
        """Return whether the stamps jumped back and have since kept pace with the local clock.

        That tells a restart from a replayed backlog, which comes faster.
        """
        if not keeping_pace:
            self._restarted_s = now_s if stamp_s < self.newest_s else math.inf
        return now_s - self._restarted_s > 1.5 * self._period_s


class StampedReadings:
    """Holds timestamped values until a tick asks how old each one is."""

    def __init__(self, sensors: Sequence[Sensor], drops: Mapping[str, DropCounter], period_s: float) -> None:
        self._drops, self._period_s = drops, period_s
        self._stamped: dict[str, list[tuple[int, Sensor]]] = {}
        for index, sensor in enumerate(sensors):
            if sensor.stamp is not None:
                self._stamped.setdefault(stamp_channel(sensor).name, []).append((index, sensor))
        self._clocks = {name: SenderClock(period_s) for name in self._stamped}
        self._pending: deque[tuple[float, int, float]] = deque(maxlen=MAX_PENDING)

    def extract(self, values: dict[str, float], report: Mapping[str, float], now_s: float) -> set[str]:
        """Move here those of `values` for which `report` has a stamp.

        Returns:
            The sensors whose stamp is no newer than one already seen.
        """
        not_new: set[str] = set()
        for name, members in self._stamped.items():
            if not math.isfinite(stamp := report.get(name, math.nan)):
                continue
            clock, first = self._clocks[name], members[0][1]
            stamp_s, newest_s = stamp * UNITS_S.get(first.stamp_unit, self._period_s), clock.newest_s
            if (taken_s := clock.to_local(stamp_s, now_s)) is None:
                what = (
                    f"a reading of {first.name} over {MAX_LATE_STEPS} steps old. Check stamp and stamp_unit"
                )
                self._drops[first.link].add("too late", what)
            for index, sensor in members:
                value = values.pop(sensor.name, math.nan)
                if taken_s is not None and not math.isnan(value):
                    self._pending.append((taken_s, index, value))
                if stamp_s <= newest_s:
                    not_new.add(sensor.name)
        return not_new

    def take(self, now_s: float) -> list[AgedReading]:
        """Return the newest value for each sensor and step, and forget them all."""
        aged = {
            (max(round((now_s - taken_s) / self._period_s), 0), index): value
            for taken_s, index, value in sorted(self._pending, key=lambda pending: pending[0])
        }
        self._pending.clear()
        return [
            AgedReading(age, index, value) for (age, index), value in aged.items() if age <= MAX_LATE_STEPS
        ]

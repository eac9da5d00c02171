"""Buffer readings for the control loop: the newest of each in real time, and all of them in lockstep."""

import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from shred_bridge.channels import Sensor, stamp_channel
from shred_bridge.drop_counter import DropCounter
from shred_bridge.readings.timestamps import AgedReading, StampedReadings
from shred_common import clock
from shred_common.errors import ShredError
from shred_common.missing import MAX_OVERLOAD, MIN_OVERLOAD
from shred_common.toml_table import MAX_FLOAT32

MAX_STEPS = 1_000_000
MIN_AWAITED_RATE = 0.75  # a tick waits for sensors that report at least this often, relative to the fastest
SETTLED_RATE = 0.999  # once every sensor's is above this, a full reading leaves the rates as they are


class Delivery(NamedTuple):
    """The values that one tick takes from the buffer."""

    reading: list[float]  # for this step, NaN where there is none
    late: list[AgedReading]  # for earlier steps


class Arrival(NamedTuple):
    """When a full reading arrived. The scheduler uses this to keep ticks in phase with the senders."""

    time_s: float  # on the monotonic clock
    surplus: bool  # more than one reading has come, so the senders are faster than the loop


class _Slot:
    """One sensor's newest valid value, and when it reported."""

    def __init__(self, sensor: Sensor, drops: DropCounter) -> None:
        self.name, self.hold = sensor.name, sensor.hold
        self.value, self.reported_s = math.nan, -math.inf
        self.reports = 0  # since the last tick
        self.rate = 1.0  # a moving average of the share of ticks for which it reports
        self._scale, self._offset, self._drops = sensor.scale, sensor.offset, drops
        self._low, self._high = max(sensor.valid[0], -MAX_FLOAT32), min(sensor.valid[1], MAX_FLOAT32)

    def convert(self, raw: float) -> float:
        """Scale a value. One that is an overload, or is not valid, becomes NaN."""
        if MIN_OVERLOAD <= abs(raw) <= MAX_OVERLOAD:
            return math.nan
        value = raw * self._scale + self._offset
        if value < self._low or value > self._high:
            self._drops.add("out of range", f"{self.name} = {value:g}, which is not valid")
            return math.nan
        return value


class LatestValueBuffer:
    """Keeps each sensor's newest valid value, scaled, until `take`. A set point's is kept until replaced.

    Args:
        sensors: The sensors, in the order of a reading.
        drops: Each link's counter, by name, for values that are out of range or too late.
        period_s: The control period.
        clock: Returns the time in seconds.

    Attributes:
        arrival: When a full reading arrived, or None if none has since the last `take`.
        surplus: Whether any sensor has reported more than once since then.
    """

    def __init__(
        self,
        sensors: Sequence[Sensor],
        drops: Mapping[str, DropCounter],
        period_s: float,
        clock: Callable[[], float] = clock.monotonic,
    ) -> None:
        self._slots = {sensor.name: _Slot(sensor, drops[sensor.link]) for sensor in sensors}
        self._period_s, self._clock = period_s, clock
        self._stamps = StampedReadings(sensors, drops, period_s)
        self._has_stamps = any(sensor.stamp is not None for sensor in sensors)
        # The sensors that are expected at every step: all but the set points, unless there are no others.
        self._periodic = [slot for slot in self._slots.values() if not slot.hold] or [*self._slots.values()]
        self._awaited = self._periodic
        self._all_keep_up = True
        self.arrival: Arrival | None = None
        self.surplus = False

    @property
    def complete(self) -> bool:
        """Whether every sensor but the set points has reported since the last `take`."""
        return all(slot.reports for slot in self._periodic)

    def has_arrived(self, since_s: float) -> bool:
        return (arrival := self.arrival) is not None and arrival.time_s >= since_s

    def put(self, report: Mapping[str, float]) -> None:
        """Add the raw values of one line or message. A missing value never replaces a good one."""
        now_s, slots = self._clock(), self._slots
        if self._has_stamps:
            report = self._hold_stamped(report, now_s)
        for name in report:
            if name in slots:
                slot = slots[name]
                if not math.isnan(value := slot.convert(report[name])):
                    slot.value = value
                slot.reports += 1
                slot.reported_s = now_s
                if slot.reports > 1 and slot in self._periodic:
                    self.surplus = True
        self.arrival = self._find_arrival()

    def take(self) -> Delivery:
        """Return this step's values and start the next step."""
        if not (self._all_keep_up and self.arrival):
            self._update_rates()
        reading = []
        for slot in self._slots.values():
            reading.append(slot.value)
            slot.reports = 0
            if not slot.hold:
                slot.value = math.nan
        self.arrival, self.surplus = None, False
        return self._with_stamped(reading, self._clock()) if self._has_stamps else Delivery(reading, [])

    def _find_arrival(self) -> Arrival | None:
        """A full reading has a value from each sensor that keeps up with the loop, all within half a period.

        So a slow or dead sensor delays no tick, and a value left from the last step does not count.
        """
        first_s, last_s, surplus = math.inf, -math.inf, self.surplus
        for slot in self._awaited:
            if not slot.reports:
                return None
            if slot.reported_s < first_s:
                first_s = slot.reported_s
            if slot.reported_s > last_s:
                last_s = slot.reported_s
            surplus = surplus and slot.reports > 1
        return Arrival(last_s, surplus) if last_s - first_s <= self._period_s / 2 else None

    def _update_rates(self) -> None:
        """Work out which sensors keep up with the loop."""
        if any(slot.reports for slot in self._periodic):
            for slot in self._periodic:
                slot.rate = 0.9 * slot.rate + 0.1 * bool(slot.reports)
            rates = [slot.rate for slot in self._periodic]
            least = MIN_AWAITED_RATE * max(rates)
            self._awaited = [slot for slot in self._periodic if slot.rate >= least]
            self._all_keep_up = min(rates) > SETTLED_RATE

    def _hold_stamped(self, report: Mapping[str, float], now_s: float) -> dict[str, float]:
        """Set aside the timestamped values, and return the report with NaN for them.

        A sensor whose stamp is not new is left out, since that is no report for this step.
        """
        stamped = self._convert({name: report[name] for name in self._stamps.sensors_in(report)})
        not_new = self._stamps.add(stamped, report, now_s)
        return {name: math.nan if name in stamped else report[name] for name in report.keys() - not_new}

    def _with_stamped(self, reading: list[float], now_s: float) -> Delivery:
        """Merge in the timestamped values: into `reading` if they are for this step, or else as late."""
        late = []
        for aged in self._stamps.take(now_s):
            if aged.age:
                late.append(aged)
            else:
                reading[aged.sensor] = aged.value
        return Delivery(reading, late)

    def _convert(self, report: Mapping[str, float]) -> dict[str, float]:
        return {name: self._slots[name].convert(raw) for name, raw in report.items() if name in self._slots}


class LockstepQueue(LatestValueBuffer):
    """Queues every step's reading, for a simulation in which no step may be skipped.

    Each port or topic may run ahead of the others. A step is made of the oldest unused part from each.
    """

    def __init__(self, sensors: Sequence[Sensor], drops: Mapping[str, DropCounter], period_s: float) -> None:
        super().__init__(sensors, drops, period_s)
        members: dict[tuple[str, str | None], list[Sensor]] = {}
        for sensor in sensors:
            if self._slots[sensor.name] in self._periodic:
                members.setdefault((sensor.link, sensor.topic), []).append(sensor)
        self._streams = [_Stream(group) for group in members.values()]
        self._set_points: dict[str, float] = {}
        self._steps: deque[Delivery] = deque()
        self._step_count = 0
        self._overflowed = False

    @property
    def complete(self) -> bool:
        return bool(self._steps) or self._overflowed

    def put(self, report: Mapping[str, float]) -> None:
        if max(len(self._steps), *(len(stream.parts) for stream in self._streams)) >= MAX_STEPS:
            self._overflowed = True
            return
        values = self._convert(report)
        for name, value in values.items():
            if self._slots[name].hold and not math.isnan(value):
                self._set_points[name] = value
        for stream in self._streams:
            stream.add(values, report)
        while all(stream.parts for stream in self._streams):
            step, now_s = dict(self._set_points), self._step_count * self._period_s
            for stream in self._streams:
                step.update(stream.parts.popleft())
            self._stamps.add({name: step.pop(name) for name in self._stamps.sensors_in(step)}, step, now_s)
            self._steps.append(self._with_stamped([step.get(name, math.nan) for name in self._slots], now_s))
            self._step_count += 1

    def take(self) -> Delivery:
        """Return the oldest step, or NaN for all but the set points if there is none yet."""
        if self._overflowed:
            raise ShredError(f"A sender is {MAX_STEPS:,} steps ahead in lockstep. Make it wait for commands.")
        if self._steps:
            return self._steps.popleft()
        return Delivery([self._set_points.get(name, math.nan) for name in self._slots], [])


class _Stream:
    """Groups the values from one port or topic into parts, one for each step."""

    def __init__(self, sensors: Sequence[Sensor]) -> None:
        self.parts: deque[dict[str, float]] = deque()
        self._names = {sensor.name for sensor in sensors}
        self._stamps = {stamp_channel(sensor).name for sensor in sensors if sensor.stamp is not None}
        self._part: dict[str, float] = {}

    def add(self, values: Mapping[str, float], report: Mapping[str, float]) -> None:
        ours = {name: value for name, value in values.items() if name in self._names}
        if not self._part.keys().isdisjoint(ours):  # the sender has moved on, leaving some sensors out
            self._end_part()
        if ours:
            self._part |= ours | {name: report[name] for name in self._stamps & report.keys()}
        if self._names <= self._part.keys():
            self._end_part()

    def _end_part(self) -> None:
        self.parts.append(self._part)
        self._part = {}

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


class LatestValueBuffer:
    """Keeps each sensor's newest valid value, scaled, until `take`. A set point's is kept until replaced.

    Args:
        sensors: The sensors, in the order of a reading.
        drops: Each link's counter, by name, for values that are out of range or too late.
        period_s: The control period.
        clock: Returns the time in seconds.

    Attributes:
        arrival: When a full reading arrived, or None if none has since the last `take`.
    """

    def __init__(
        self,
        sensors: Sequence[Sensor],
        drops: Mapping[str, DropCounter],
        period_s: float,
        clock: Callable[[], float] = clock.monotonic,
    ) -> None:
        self._sensors = {sensor.name: sensor for sensor in sensors}
        self._drops, self._period_s, self._clock = drops, period_s, clock
        self._stamps = StampedReadings(sensors, drops, period_s)
        # The sensors that are expected at every step: all but the set points, unless there are no others.
        self._periodic = {sensor.name for sensor in sensors if not sensor.hold} or set(self._sensors)
        self._values = dict.fromkeys(self._sensors, math.nan)
        self._blank = {sensor.name: math.nan for sensor in sensors if not sensor.hold}
        self._reported_s: dict[str, float] = {}
        self._repeated: set[str] = set()
        self._report_rate = dict.fromkeys(self._periodic, 1.0)  # moving average of reports a tick
        self._awaited = set(self._periodic)
        self._all_keep_up = True
        self._conversions = {
            each.name: (
                each.scale,
                each.offset,
                max(each.valid[0], -MAX_FLOAT32),
                min(each.valid[1], MAX_FLOAT32),
            )
            for each in sensors
        }
        self.arrival: Arrival | None = None

    @property
    def complete(self) -> bool:
        """Whether every sensor but the set points has reported since the last `take`."""
        return self._periodic <= self._reported_s.keys()

    @property
    def surplus(self) -> bool:
        """Whether any sensor has reported more than once since the last `take`."""
        return bool(self._repeated)

    def has_arrived(self, since_s: float) -> bool:
        return (arrival := self.arrival) is not None and arrival.time_s >= since_s

    def put(self, report: Mapping[str, float]) -> None:
        """Add the raw values of one line or message. A missing value never replaces a good one."""
        now_s, values = self._clock(), self._convert(report)
        reported = (self._periodic & values.keys()) - self._stamps.extract(values, report, now_s)
        self._repeated |= reported & self._reported_s.keys()
        self._reported_s |= dict.fromkeys(reported, now_s)
        if any(map(math.isnan, values.values())):
            values = {name: value for name, value in values.items() if not math.isnan(value)}
        self._values |= values
        self.arrival = self._find_arrival()

    def take(self) -> Delivery:
        """Return this step's values and start the next step."""
        delivery = self._deliver(list(self._values.values()), self._clock())
        self._values.update(self._blank)
        if self._reported_s and not (self._all_keep_up and self.complete):
            for name, rate in self._report_rate.items():
                self._report_rate[name] = 0.9 * rate + 0.1 * (name in self._reported_s)
            least = MIN_AWAITED_RATE * max(self._report_rate.values())
            self._awaited = {name for name, rate in self._report_rate.items() if rate >= least}
            self._all_keep_up = min(self._report_rate.values()) > SETTLED_RATE
        self.arrival = None
        self._reported_s.clear()
        self._repeated.clear()
        return delivery

    def _find_arrival(self) -> Arrival | None:
        """A full reading has a value from each sensor that keeps up with the loop, all within half a period.

        So a slow or dead sensor delays no tick, and a value left from the last step does not count.
        """
        if not self._awaited <= self._reported_s.keys():
            return None
        times_s = sorted(map(self._reported_s.__getitem__, self._awaited))
        together = times_s[-1] - times_s[0] <= self._period_s / 2
        return Arrival(times_s[-1], self._awaited <= self._repeated) if together else None

    def _deliver(self, reading: list[float], now_s: float) -> Delivery:
        """Merge in the timestamped values: into `reading` if they are for this step, or else as late."""
        late = []
        for aged in self._stamps.take(now_s):
            if aged.age:
                late.append(aged)
            else:
                reading[aged.sensor] = aged.value
        return Delivery(reading, late)

    def _convert(self, report: Mapping[str, float]) -> dict[str, float]:
        """Scale the values that are ours. One that is an overload, or is not valid, becomes NaN."""
        values = {}
        for name, raw in report.items():
            if name not in self._conversions:
                continue
            scale, offset, low, high = self._conversions[name]
            value = raw * scale + offset
            if MIN_OVERLOAD <= abs(raw) <= MAX_OVERLOAD:
                value = math.nan
            elif value < low or value > high:
                self._drops[self._sensors[name].link].add(
                    "out of range", f"{name} = {value:g}, which is not valid"
                )
                value = math.nan
            values[name] = value
        return values


class LockstepQueue(LatestValueBuffer):
    """Queues every step's reading, for a simulation in which no step may be skipped.

    Each port or topic may run ahead of the others. A step is made of the oldest unused part from each.
    """

    def __init__(self, sensors: Sequence[Sensor], drops: Mapping[str, DropCounter], period_s: float) -> None:
        super().__init__(sensors, drops, period_s)
        members: dict[tuple[str, str | None], list[Sensor]] = {}
        for sensor in sensors:
            if sensor.name in self._periodic:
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
            if self._sensors[name].hold and not math.isnan(value):
                self._set_points[name] = value
        for stream in self._streams:
            stream.add(values, report)
        while all(stream.parts for stream in self._streams):
            step, now_s = dict(self._set_points), self._step_count * self._period_s
            for stream in self._streams:
                step.update(stream.parts.popleft())
            self._stamps.extract(step, step, now_s)
            self._steps.append(self._deliver([step.get(name, math.nan) for name in self._sensors], now_s))
            self._step_count += 1

    def take(self) -> Delivery:
        """Return the oldest step, or NaN for all but the set points if there is none yet."""
        if self._overflowed:
            raise ShredError(f"A sender is {MAX_STEPS:,} steps ahead in lockstep. Make it wait for commands.")
        if self._steps:
            return self._steps.popleft()
        return Delivery(list((self._values | self._set_points).values()), [])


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

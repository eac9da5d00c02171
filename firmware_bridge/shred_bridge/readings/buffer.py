"""Where readings wait for the loop: the newest of each in real time, and all of them in lockstep."""

import math
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from shred_bridge.channels import Sensor, stamp_channel
from shred_bridge.drop_counter import DropCounter
from shred_bridge.readings.timestamps import AgedReading, StampedReadings
from shred_common.errors import ShredError
from shred_common.toml_table import MAX_FLOAT32

MAX_STEPS = 1_000_000
REGULAR = 0.75  # a tick waits for the sensors that report at least this often, against the most frequent


class Delivery(NamedTuple):
    reading: list[float]  # for this step, NaN where there is none
    late: list[AgedReading]  # for earlier steps


class Arrival(NamedTuple):
    time_s: float  # on the monotonic clock
    surplus: bool  # more has come than one reading, so the senders are faster than the loop


class LatestValueBuffer:
    def __init__(
        self,
        sensors: Sequence[Sensor],
        drops: Mapping[str, DropCounter],
        period_s: float,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._sensors = {sensor.name: sensor for sensor in sensors}
        self._drops, self._period_s, self._clock = drops, period_s, clock
        self._stamps = StampedReadings(sensors, drops, period_s)
        self._paced = {sensor.name for sensor in sensors if not sensor.hold} or set(self._sensors)
        self._values = dict.fromkeys(self._sensors, math.nan)
        self._blank = {sensor.name: math.nan for sensor in sensors if not sensor.hold}
        self._reported_s: dict[str, float] = {}
        self._repeated: set[str] = set()
        self._attendance = dict.fromkeys(self._paced, 1.0)
        self._regulars = set(self._paced)

    @property
    def complete(self) -> bool:
        return self._paced <= self._reported_s.keys()

    @property
    def arrival(self) -> Arrival | None:
        """Of a full reading: one from each sensor that keeps up with the loop, all within half a period.

        So a slow or dead sensor delays no tick, and a straggler from the last step does not stand for this.
        """
        if not self._regulars <= self._reported_s.keys():
            return None
        times_s = [self._reported_s[name] for name in self._regulars]
        together = max(times_s) - min(times_s) <= self._period_s / 2
        return Arrival(max(times_s), self._regulars <= self._repeated) if together else None

    def has_arrived(self, since_s: float) -> bool:
        return (arrival := self.arrival) is not None and arrival.time_s >= since_s

    def put(self, report: Mapping[str, float]) -> None:
        """`report`: raw values from one line or message. A missing one never displaces a good one."""
        now_s, values = self._clock(), self._convert(report)
        for name in (self._paced & values.keys()) - self._stamps.keep(values, report, now_s):
            if name in self._reported_s:
                self._repeated.add(name)
            self._reported_s[name] = now_s
        self._values.update({name: value for name, value in values.items() if not math.isnan(value)})

    def take(self) -> Delivery:
        delivery = self._deliver(list(self._values.values()), self._clock())
        self._values.update(self._blank)
        if self._reported_s:
            for name, share in self._attendance.items():
                self._attendance[name] = 0.9 * share + 0.1 * (name in self._reported_s)
            least = REGULAR * max(self._attendance.values())
            self._regulars = {name for name, share in self._attendance.items() if share >= least}
        self._reported_s.clear()
        self._repeated.clear()
        return delivery

    def _deliver(self, reading: list[float], now_s: float) -> Delivery:
        late = []
        for dated in self._stamps.take(now_s):
            if dated.age:
                late.append(dated)
            else:
                reading[dated.sensor] = dated.value
        return Delivery(reading, late)

    def _convert(self, report: Mapping[str, float]) -> dict[str, float]:
        return {name: self._scaled(name, raw) for name, raw in report.items() if name in self._sensors}

    def _scaled(self, name: str, raw: float) -> float:
        sensor = self._sensors[name]
        value = raw * sensor.scale + sensor.offset
        if math.isnan(value) or (sensor.valid[0] <= value <= sensor.valid[1] and abs(value) <= MAX_FLOAT32):
            return value
        self._drops[sensor.link].add("out of range", f"{name} = {value:g}, which is not valid")
        return math.nan


class LockstepQueue(LatestValueBuffer):
    """Each port or topic runs ahead by itself, and a step is the oldest share of every one."""

    def __init__(self, sensors: Sequence[Sensor], drops: Mapping[str, DropCounter], period_s: float) -> None:
        super().__init__(sensors, drops, period_s)
        members: dict[tuple[str, str | None], list[Sensor]] = {}
        for sensor in sensors:
            if sensor.name in self._paced:
                members.setdefault((sensor.link, sensor.topic), []).append(sensor)
        self._streams = [_Stream(group) for group in members.values()]
        self._held: dict[str, float] = {}
        self._steps: deque[Delivery] = deque()
        self._made = 0
        self._overflowed = False

    @property
    def complete(self) -> bool:
        return bool(self._steps) or self._overflowed

    def put(self, report: Mapping[str, float]) -> None:
        if max(len(self._steps), *(len(stream.shares) for stream in self._streams)) >= MAX_STEPS:
            self._overflowed = True
            return
        values = self._convert(report)
        for name, value in values.items():
            if self._sensors[name].hold and not math.isnan(value):
                self._held[name] = value
        for stream in self._streams:
            stream.add(values, report)
        while all(stream.shares for stream in self._streams):
            step, now_s = dict(self._held), self._made * self._period_s
            for stream in self._streams:
                step.update(stream.shares.popleft())
            self._stamps.keep(step, step, now_s)
            self._steps.append(self._deliver([step.get(name, math.nan) for name in self._sensors], now_s))
            self._made += 1

    def take(self) -> Delivery:
        if self._overflowed:
            raise ShredError(f"A sender is {MAX_STEPS:,} steps ahead in lockstep. Make it wait for commands.")
        if self._steps:
            return self._steps.popleft()
        return Delivery(list((self._values | self._held).values()), [])


class _Stream:
    def __init__(self, sensors: Sequence[Sensor]) -> None:
        self.shares: deque[dict[str, float]] = deque()
        self._names = {sensor.name for sensor in sensors}
        self._stamps = {stamp_channel(sensor).name for sensor in sensors if sensor.stamp is not None}
        self._share: dict[str, float] = {}

    def add(self, values: Mapping[str, float], report: Mapping[str, float]) -> None:
        ours = {name: value for name, value in values.items() if name in self._names}
        if not self._share.keys().isdisjoint(ours):  # the sender has moved on, leaving some sensors out
            self._close()
        if ours:
            self._share |= ours | {name: report[name] for name in self._stamps & report.keys()}
        if self._names <= self._share.keys():
            self._close()

    def _close(self) -> None:
        self.shares.append(self._share)
        self._share = {}

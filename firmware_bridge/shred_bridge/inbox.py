"""Where readings wait for the loop: the newest of each in real time, and all of them in lockstep."""

import math
from collections import deque
from collections.abc import Mapping, Sequence

from shred_bridge.drops import Drops
from shred_bridge.errors import ShredError
from shred_bridge.tables import LARGEST
from shred_bridge.wiring import Sensor

MAX_STEPS = 1_000_000


class Newest:
    def __init__(self, sensors: Sequence[Sensor], drops: Mapping[str, Drops]) -> None:
        self._sensors = {sensor.name: sensor for sensor in sensors}
        self._drops = drops
        self._paced = {sensor.name for sensor in sensors if not sensor.hold} or set(self._sensors)
        self._awaited = set(self._paced)
        self._values = dict.fromkeys(self._sensors, math.nan)
        self._blank = {sensor.name: math.nan for sensor in sensors if not sensor.hold}

    @property
    def complete(self) -> bool:
        return not self._awaited

    def put(self, report: Mapping[str, float]) -> None:
        """`report`: raw values from one line or message. A missing one never displaces a good one."""
        for name, raw in report.items():
            if name in self._sensors:
                self._awaited.discard(name)
                if not math.isnan(value := self._convert(name, raw)):
                    self._values[name] = value

    def take(self) -> list[float]:
        reading = list(self._values.values())
        self._values.update(self._blank)
        self._awaited = set(self._paced)
        return reading

    def _convert(self, name: str, raw: float) -> float:
        sensor = self._sensors[name]
        value = raw * sensor.scale + sensor.offset
        if math.isnan(value) or (sensor.valid[0] <= value <= sensor.valid[1] and abs(value) <= LARGEST):
            return value
        self._drops[sensor.link].add("out of range", f"{name} = {value:g}, which is not valid")
        return math.nan


class Steps(Newest):
    """Each port or topic runs ahead by itself, and a step is the oldest share of every one."""

    def __init__(self, sensors: Sequence[Sensor], drops: Mapping[str, Drops]) -> None:
        super().__init__(sensors, drops)
        members: dict[tuple[str, str | None], set[str]] = {}
        for sensor in sensors:
            if sensor.name in self._paced:
                members.setdefault((sensor.link, sensor.topic), set()).add(sensor.name)
        self._streams = [_Stream(names) for names in members.values()]
        self._held: dict[str, float] = {}
        self._steps: deque[list[float]] = deque()
        self._overflowed = False

    @property
    def complete(self) -> bool:
        return bool(self._steps) or self._overflowed

    def put(self, report: Mapping[str, float]) -> None:
        if max(len(self._steps), *(len(stream.shares) for stream in self._streams)) >= MAX_STEPS:
            self._overflowed = True
            return
        values = {name: self._convert(name, raw) for name, raw in report.items() if name in self._sensors}
        for name, value in values.items():
            if self._sensors[name].hold and not math.isnan(value):
                self._held[name] = value
        for stream in self._streams:
            stream.add(values)
        while all(stream.shares for stream in self._streams):
            step = self._values | self._held
            for stream in self._streams:
                step.update(stream.shares.popleft())
            self._steps.append(list(step.values()))

    def take(self) -> list[float]:
        if self._overflowed:
            raise ShredError(f"A sender is {MAX_STEPS:,} steps ahead in lockstep. Make it wait for commands.")
        return self._steps.popleft() if self._steps else list((self._values | self._held).values())


class _Stream:
    def __init__(self, names: set[str]) -> None:
        self.shares: deque[dict[str, float]] = deque()
        self._names = names
        self._share: dict[str, float] = {}

    def add(self, values: Mapping[str, float]) -> None:
        ours = {name: value for name, value in values.items() if name in self._names}
        if not self._share.keys().isdisjoint(ours):  # the sender has moved on, leaving some sensors out
            self._close()
        self._share.update(ours)
        if len(self._share) == len(self._names):
            self._close()

    def _close(self) -> None:
        self.shares.append(self._share)
        self._share = {}

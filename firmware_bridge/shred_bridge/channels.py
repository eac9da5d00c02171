"""Sensors and actuators, the named channels that links carry, as a rig file describes them.

The field names of `Sensor` and `Actuator` are written to MCAP records, so they are part of that format.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal

MAX_COLUMNS = 4096
SEQUENCE = "sequence"  # the `stamp` that stands for a binary frame's own sequence number
UNITS_S = {"s": 1.0, "ms": 1e-3, "us": 1e-6}  # seconds in each `stamp_unit` other than "step"

# What keeps commands from an actuator. "behind": the last one has not left yet. "lost": the actuator cannot
# be reached, or may have been reset since its last command.
ActuatorFault = Literal["behind", "lost"]

Where = tuple[tuple[str, str | float], ...]  # labels, and the value that a message must have for each


@dataclass(frozen=True)
class Sensor:
    """One entry of `[sensors]`: where a reading comes from, and how far to trust it."""

    name: str
    link: str
    topic: str | None = None
    field: str | int | None = None  # a label, or a column counted from 1. None: by name or by position
    scale: float = 1.0  # reading = raw * scale + offset
    offset: float = 0.0
    valid: tuple[float, float] = (-math.inf, math.inf)  # a scaled reading outside this counts as missing
    hold: bool = False  # a set point: its last value stands until it is replaced
    unit: str = ""  # a value that is printed with another unit counts as missing
    stamp: str | int | None = None  # the field that says when the reading was taken
    stamp_unit: str = "step"
    screen: bool = True  # whether the runtime rejects spikes and stuck values
    budget: float | None = None  # steps in a row that it may be missing. None: as export measured it
    address: Any = None  # any hashable value that its link type wants to keep, such as a register


@dataclass(frozen=True)
class Actuator:
    """One entry of `[actuators]`: where a command goes, and its limits.

    An entry of `[estimates]` is addressed and encoded in the same ways, so it is held in this class too,
    with the limits left open.
    """

    name: str
    link: str
    output: str  # the policy's output that it takes its values from
    topic: str | None = None
    index: tuple[int, ...] | None = None  # positions in that output. None: all of them
    weights: tuple[float, ...] | None = None  # if given, the command is the weighted sum of those values
    encoding: str = "json"
    template: str | None = None
    min: float = -math.inf
    max: float = math.inf
    slew: float = math.inf  # the largest change per second
    safe: float = 0.0  # the command whenever the policy is not in control
    address: Any = None  # as `Sensor.address`


class Address(ABC):
    """The base of a `Sensor.address` that matters to the sensor's timestamp too. Any other needs no base."""

    @abstractmethod
    def of_stamp(self) -> "Address":
        """Return the address from which the timestamp is read."""


@dataclass(frozen=True)
class TextAddress(Address):
    """Which of a link's lines or messages are a sensor's, where not all are."""

    where: Where = ()
    query: str | None = None  # only the reply to this
    line: int | None = None  # only this line of that reply, counted from 1

    def of_stamp(self) -> "TextAddress":
        return self

    def __str__(self) -> str:
        return " ".join(str(part) for part in (dict(self.where), self.query, self.line) if part)


def recorded_fields(channel: Sensor | Actuator) -> dict[str, Any]:
    """Return the fields that a record stores. `address` is left out, since a replay opens no link."""
    return {field.name: getattr(channel, field.name) for field in fields(channel) if field.name != "address"}


def stamp_channel(sensor: Sensor) -> Sensor:
    """Return the channel that carries a sensor's timestamp, which a link reads like one more sensor.

    Sensors that share a stamp get equal channels. The name appears in messages, so it is a phrase.
    """
    address = sensor.address.of_stamp() if isinstance(sensor.address, Address) else None
    place = " ".join(str(part) for part in (sensor.link, sensor.topic, address) if part)
    name = f"the stamp {sensor.stamp} on {place}"
    return Sensor(name, sensor.link, sensor.topic, sensor.stamp, address=address)


def with_stamps(sensors: Sequence[Sensor]) -> list[Sensor]:
    """Return the sensors, followed by one channel for each distinct timestamp that they use."""
    stamps = [stamp_channel(sensor) for sensor in sensors if sensor.stamp is not None]
    return [*sensors, *dict.fromkeys(stamps)]

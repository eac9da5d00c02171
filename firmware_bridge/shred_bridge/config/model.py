"""The contents of a rig file, once it has been checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from shred_bridge.channels import Actuator, Sensor
from shred_bridge.links.mqtt.settings import BrokerSettings
from shred_bridge.links.settings import LinkSettings

T = TypeVar("T")


@dataclass(frozen=True)
class Trip:
    """A condition on one sensor that takes the rig from the policy, until an operator gives it back."""

    sensor: str
    above: float = math.inf
    below: float = -math.inf
    setpoint: str | None = None
    beyond: float = math.inf  # the largest distance from that set point
    for_s: float = 0.0  # how long the condition must last


@dataclass(frozen=True)
class Incumbent:
    """Where to hear the commands that the rig's present controller has for one actuator."""

    channel: Sensor
    direct: bool = False  # it drives the actuator itself. False: its commands pass through us
    timeout_s: float | None = None  # after this long with no command it is silent. None: a few periods


@dataclass(frozen=True)
class Safety:
    """The `[safety]` table: when the controller goes safe, and how it comes back."""

    budget: float | None = None  # steps in a row with no reading at all. None: as export measured it
    resume: str = "auto"
    fallback: str = "safe"  # or "incumbent"
    trips: tuple[Trip, ...] = ()


@dataclass(frozen=True)
class RequestTopic:
    """The broker and the topic on which an operator's requests are obeyed."""

    broker: BrokerSettings
    topic: str


@dataclass(frozen=True)
class TelemetrySettings:
    """The broker and the topic to which telemetry is published."""

    broker: BrokerSettings
    topic: str

    ABOUT, TICKS = "about", "ticks"  # the two topics under `topic`


@dataclass(frozen=True)
class RigFile:
    """How a rig is wired. Each dictionary is keyed by name, in the order of the file."""

    path: Path
    links: dict[str, LinkSettings]
    sensors: dict[str, Sensor]
    actuators: dict[str, Actuator]
    safety: Safety = Safety()
    estimates: dict[str, Actuator] = field(default_factory=dict)
    telemetry: TelemetrySettings | None = None
    incumbents: dict[str, Incumbent] = field(default_factory=dict)  # by actuator
    applied: dict[str, Actuator] = field(default_factory=dict)  # by actuator: where its commands are copied
    requests: RequestTopic | None = None

    @property
    def inputs(self) -> dict[str, Sensor]:
        """Every channel that is read: the sensors, and then the incumbent's commands."""
        return self.sensors | {each.channel.name: each.channel for each in self.incumbents.values()}

    def sensors_on(self, link: str) -> list[Sensor]:
        return [sensor for sensor in self.inputs.values() if sensor.link == link]

    def actuators_on(self, link: str) -> list[Actuator]:
        return [each for each in (*self.actuators.values(), *self.applied.values()) if each.link == link]

    def written(self, shadow: bool) -> list[str]:
        """The actuators that a run writes to. In shadow, only those whose incumbent's commands it passes."""
        passed = [name for name, incumbent in self.incumbents.items() if not incumbent.direct]
        return passed if shadow else list(self.actuators)

    def with_applied(self, by_actuator: Mapping[str, T]) -> dict[str, T]:
        """These values, and the same again for each channel to which an actuator's commands are copied."""
        copies = {to.name: by_actuator[name] for name, to in self.applied.items() if name in by_actuator}
        return {**by_actuator, **copies}

    def estimates_on(self, link: str) -> list[Actuator]:
        return [estimate for estimate in self.estimates.values() if estimate.link == link]

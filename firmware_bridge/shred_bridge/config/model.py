"""The contents of a rig file, once it has been checked."""

from dataclasses import dataclass, field
from pathlib import Path

from shred_bridge.channels import Actuator, Sensor
from shred_bridge.links.mqtt.settings import BrokerSettings
from shred_bridge.links.settings import LinkSettings


@dataclass(frozen=True)
class Safety:
    """The `[safety]` table: when the controller goes safe, and how it comes back."""

    budget: float | None = None  # steps in a row with no reading at all. None: as export measured it
    resume: str = "auto"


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

    def sensors_on(self, link: str) -> list[Sensor]:
        return [sensor for sensor in self.sensors.values() if sensor.link == link]

    def actuators_on(self, link: str) -> list[Actuator]:
        return [actuator for actuator in self.actuators.values() if actuator.link == link]

    def estimates_on(self, link: str) -> list[Actuator]:
        return [estimate for estimate in self.estimates.values() if estimate.link == link]

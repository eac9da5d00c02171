"""How a bench is wired: what a rig file says, once it has been checked."""

import math
from dataclasses import dataclass, field
from pathlib import Path

SEQUENCE = "sequence"  # as a stamp: a frame's own number


@dataclass(frozen=True)
class SerialSettings:
    name: str
    port: str
    baud: int = 115200
    format: str = "lines"
    bits: str = "8N1"
    dtr: bool = True
    boot_s: float | None = None
    columns: int | None = None
    prefix: str = ""
    query: str | None = None
    template: str | None = None
    newline: str = "\n"

    def seconds_for(self, size: float) -> float:
        """How long the wire takes to carry `size` bytes."""
        data, parity, stop = tuple(self.bits)
        return size * (1 + int(data) + (parity != "N") + int(stop)) / self.baud


@dataclass(frozen=True)
class BrokerSettings:
    """The password itself is never held here, so that no repr or report can show it."""

    name: str
    host: str
    port: int
    tls: bool = False
    username: str | None = None
    password_file: Path | None = None
    password_env: str | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    status: str = ""

    @property
    def url(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


@dataclass(frozen=True)
class Sensor:
    name: str
    link: str
    topic: str | None = None
    field: str | int | None = None
    scale: float = 1.0
    offset: float = 0.0
    valid: tuple[float, float] = (-math.inf, math.inf)
    hold: bool = False
    unit: str = ""
    stamp: str | int | None = None  # the field that says when the reading was taken
    stamp_unit: str = "step"
    screen: bool = True
    budget: float | None = None  # steps. None: as export measured it


@dataclass(frozen=True)
class Actuator:
    """Or an estimate, which is sent in the same ways and has no limits."""

    name: str
    link: str
    output: str
    topic: str | None = None
    index: tuple[int, ...] | None = None
    weights: tuple[float, ...] | None = None
    encoding: str = "json"
    template: str | None = None
    min: float = -math.inf
    max: float = math.inf
    slew: float = math.inf
    safe: float = 0.0


@dataclass(frozen=True)
class Safety:
    budget: float | None = None  # steps with no reading at all. None: as export measured it
    resume: str = "auto"


@dataclass(frozen=True)
class TelemetrySettings:
    broker: BrokerSettings
    topic: str

    ABOUT, TICKS = "about", "ticks"  # the two topics under it


@dataclass(frozen=True)
class RigFile:
    path: Path
    links: dict[str, SerialSettings | BrokerSettings]
    sensors: dict[str, Sensor]
    actuators: dict[str, Actuator]
    safety: Safety = Safety()
    estimates: dict[str, Actuator] = field(default_factory=dict)
    telemetry: TelemetrySettings | None = None

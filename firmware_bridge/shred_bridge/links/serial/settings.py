"""The serial link type: a `[links.NAME]` table that has `port`."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from shred_bridge.channels import MAX_COLUMNS, SEQUENCE, Actuator, Sensor
from shred_bridge.links.settings import Claim, LinkSettings
from shred_common.toml_table import TomlTable

if TYPE_CHECKING:
    from shred_bridge.links.base import Link, LinkContext

BOOT_S = 2.0  # how long an Arduino's bootloader runs. It would mistake commands for an upload
TEXT_KEYS = ("prefix", "query", "template", "newline")


@dataclass(frozen=True)
class SerialSettings(LinkSettings):
    """A serial port, or a pyserial URL, that carries lines of text or binary frames."""

    port: str
    baud: int = 115200
    format: str = "lines"
    bits: str = "8N1"
    dtr: bool = True
    boot_s: float | None = None  # how long to hold commands after opening. None: BOOT_S if that resets it
    columns: int | None = None
    prefix: str = ""  # only lines that start with this are read
    query: str | None = None  # sent to ask an instrument for each reading
    template: str | None = None
    newline: str = "\n"

    KEYS = ("port", "baud", "format", "bits", "dtr", "boot", "columns", *TEXT_KEYS)
    # "topic", and an actuator's "template", are listed only so that their refusal can say what to do.
    SENSOR_KEYS = ("topic", "field", "stamp")
    ACTUATOR_KEYS = ("topic", "template")

    @classmethod
    def from_table(cls, name: str, table: TomlTable) -> SerialSettings:
        link = cls(
            name,
            port=table.need("port", str),
            baud=table.count("baud", 115200, most=10**9),
            format=table.choice("format", ["lines", "frames"]),
            bits=table.get("bits", str, "8N1").upper(),
            dtr=table.get("dtr", bool, True),
            boot_s=table.number("boot", None),
            columns=table.count("columns", None, most=MAX_COLUMNS),
            prefix=table.get("prefix", str, ""),
            query=table.get("query", str, None),
            template=table.get("template", str, None),
            newline=table.get("newline", str, "\n"),
        )
        _check_port(link.port, table)
        if not re.fullmatch("[78][NEO][12]", link.bits):
            table.refuse('bits must give data bits, parity and stop bits, such as "8N1" or "7E1".')
        if link.boot_s is not None and link.boot_s < 0:
            table.refuse("boot is a time in seconds, and cannot be negative.")
        if link.format == "frames":
            if link.bits[0] != "8":
                table.refuse("frames need 8 data bits. Change bits.")
            for key in TEXT_KEYS:
                if key in table:
                    table.refuse(f'{key} is for format = "lines". Remove it.')
        return link

    def build(self, context: LinkContext) -> Link:
        from shred_bridge.links.serial.link import SerialLink

        return SerialLink(self, context)

    def read_sensor(self, sensor: Sensor, table: TomlTable) -> Sensor:
        self._refuse_topic(table)
        for key, field in ("field", sensor.field), ("stamp", sensor.stamp):
            if self.format == "frames" and isinstance(field, str) and (key, field) != ("stamp", SEQUENCE):
                table.refuse(f"frames carry no labels. Give {key} as a number counted from 1.")
            if isinstance(field, int) and self.columns and field > self.columns:
                table.refuse(f'{key} is {field}, and link "{self.name}" has {self.columns} columns. Fix one.')
        return sensor

    def read_actuator(self, actuator: Actuator, table: TomlTable) -> Actuator:
        self._refuse_topic(table)
        if actuator.template is not None:
            table.refuse(f"a serial line carries every actuator on it. Move template to [links.{self.name}].")
        if actuator.encoding == "float32":
            table.refuse(
                'encoding = "float32" is for MQTT, without a template. On serial, use format = "frames".'
            )
        return actuator

    def claims(
        self, sensors: Sequence[Sensor], actuators: Sequence[Actuator], estimates: Sequence[Actuator]
    ) -> Iterable[Claim]:
        return [Claim("port", self.port, f'link "{self.name}"')]

    @property
    def boot_delay_s(self) -> float:
        return BOOT_S if self.boot_s is None else self.boot_s

    @property
    def serial_ports(self) -> Sequence[str]:
        return [self.port]

    def seconds_for(self, size: float) -> float:
        """Return how long the wire takes to carry `size` bytes, with their start, parity and stop bits."""
        data, parity, stop = tuple(self.bits)
        return size * (1 + int(data) + (parity != "N") + int(stop)) / self.baud

    def _refuse_topic(self, table: TomlTable) -> None:
        if "topic" in table:
            table.refuse(f'has a topic, but link "{self.name}" is a serial port. Use field, or another link.')


def _check_port(port: str, table: TomlTable) -> None:
    if not port or not port.isprintable():
        table.refuse("port must be a device, such as /dev/ttyACM0 or COM3, or a pyserial URL.")
    if re.match("(socket|rfc2217)://", port) and not re.match(r"[^?]*:\d{1,5}/?(\?|$)", port):
        table.refuse("that URL has no port number, and pyserial has no default. Write it as HOST:PORT.")
    if port.startswith(("mqtt://", "mqtts://")):
        table.refuse("that port is a broker. Write broker = instead.")

"""The serial link type: a `[links.NAME]` table that has `port`."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from shred_bridge.channels import MAX_COLUMNS, SEQUENCE, Actuator, Sensor
from shred_bridge.links.settings import Claim, LinkSettings, read_timeout
from shred_bridge.links.text_keys import read_text_address
from shred_common.toml_table import TomlTable

if TYPE_CHECKING:
    from shred_bridge.links.base import Link, LinkContext

BOOT_S = 2.0  # how long an Arduino's bootloader runs. It would mistake commands for an upload
TEXT_KEYS = ("prefix", "query", "reply_lines", "timeout_s", "template", "ack", "newline")
SENSOR_TEXT_KEYS = ("where", "query", "line")


@dataclass(frozen=True)
class SerialSettings(LinkSettings):
    """A serial port, or a pyserial URL, that carries lines of text or binary frames."""

    port: str
    baud: int = 115200
    bits: str = "8N1"
    format: str = "lines"
    dtr: bool = True
    boot_s: float | None = None  # how long to hold commands after opening. None: BOOT_S if that resets it
    columns: int | None = None
    prefix: str = ""  # only lines that start with this are read
    query: str | None = None  # asks an instrument for the sensors that have no query of their own
    template: str | None = None
    newline: str = "\n"
    reply_lines: int | Mapping[str, int] = 1  # in the reply to every query, or by query
    ack: bool | str | None = None  # how the device answers a command. None: not stated
    timeout_s: float | None = None  # for a reply. None: a second, or the period if that is longer

    KEYS = ("port", "baud", "format", "bits", "dtr", "boot", "columns", *TEXT_KEYS)
    # "topic", and an actuator's "template", are listed only so that their refusal can say what to do.
    SENSOR_KEYS = ("topic", "field", "stamp", *SENSOR_TEXT_KEYS)
    ACTUATOR_KEYS = ("topic", "template")

    @classmethod
    def from_table(cls, name: str, table: TomlTable) -> SerialSettings:
        link = cls(
            name,
            *read_port("port", table),
            format=table.choice("format", ["lines", "frames"]),
            dtr=table.get("dtr", bool, True),
            boot_s=table.number("boot", None),
            columns=table.count("columns", None, most=MAX_COLUMNS),
            prefix=table.get("prefix", str, ""),
            query=table.get("query", str, None),
            template=table.get("template", str, None),
            newline=table.get("newline", str, "\n"),
            reply_lines=_reply_lines(table),
            ack=table.entries.get("ack"),
            timeout_s=read_timeout(table),
        )
        if link.ack == "" or not isinstance(link.ack, bool | str | None):
            table.refuse(
                'ack must be true, false, the text that an acknowledgement starts with, or "{value}".'
            )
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
        asked = any(self.query_for(sensor) is not None for sensor in context.sensors)
        if asked or (self.ack and not context.sensors):
            from shred_bridge.links.serial.queries import build_polled_link

            return build_polled_link(self, context)
        from shred_bridge.links.serial.link import SerialLink

        return SerialLink(self, context)

    def read_sensor(self, sensor: Sensor, table: TomlTable) -> Sensor:
        self._refuse_topic(table)
        for key, field in ("field", sensor.field), ("stamp", sensor.stamp):
            if self.format == "frames" and isinstance(field, str) and (key, field) != ("stamp", SEQUENCE):
                table.refuse(f"frames carry no labels. Give {key} as a number counted from 1.")
            if isinstance(field, int) and self.columns and field > self.columns:
                table.refuse(f'{key} is {field}, and link "{self.name}" has {self.columns} columns. Fix one.')
        if self.format == "frames" and (keys := [key for key in SENSOR_TEXT_KEYS if key in table]):
            table.refuse(f'{keys[0]} is for format = "lines". Remove it.')
        sensor = replace(sensor, address=read_text_address(table))
        if sensor.address and (line := sensor.address.line):
            if (query := self.query_for(sensor)) is None:
                table.refuse("line chooses a line of a reply, and there is no query. Add one.")
            if line > self.lines_for(query):
                table.refuse(
                    f'line is {line}. Give link "{self.name}" reply_lines, the length of that reply.'
                )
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

    @property
    def has_parity(self) -> bool:
        return self.bits[1] != "N"

    def query_for(self, sensor: Sensor) -> str | None:
        """Return what asks the device for a sensor's value, or None if it is sent unasked."""
        own: str | None = sensor.address and sensor.address.query
        return self.query if own is None else own

    def lines_for(self, query: str) -> int:
        """Return the number of lines in the reply to a query."""
        return self.reply_lines if isinstance(self.reply_lines, int) else self.reply_lines.get(query, 1)

    def seconds_for(self, size: float) -> float:
        """Return how long the wire takes to carry `size` bytes, with their start, parity and stop bits."""
        data, parity, stop = tuple(self.bits)
        return size * (1 + int(data) + (parity != "N") + int(stop)) / self.baud

    def _refuse_topic(self, table: TomlTable) -> None:
        if "topic" in table:
            table.refuse(f'has a topic, but link "{self.name}" is a serial port. Use field, or another link.')


def read_port(key: str, table: TomlTable) -> tuple[str, int, str]:
    """Read and check the serial port that `key` names, its `baud` and its `bits`."""
    port, bits = table.need(key, str), table.get("bits", str, "8N1").upper()
    if not re.fullmatch("[78][NEO][12]", bits):
        table.refuse('bits must give data bits, parity and stop bits, such as "8N1" or "7E1".')
    if not port or not port.isprintable():
        table.refuse(f"{key} must be a device, such as /dev/ttyACM0 or COM3, or a pyserial URL.")
    if re.match("(socket|rfc2217)://", port) and not re.match(r"[^?]*:\d{1,5}/?(\?|$)", port):
        table.refuse("that URL has no port number, and pyserial has no default. Write it as HOST:PORT.")
    if port.startswith(("mqtt://", "mqtts://")):
        table.refuse("that port is a broker. Write broker = instead.")
    return port, table.count("baud", 115200, most=10**9), bits


def _reply_lines(table: TomlTable) -> int | Mapping[str, int]:
    if not isinstance(table.entries.get("reply_lines"), dict):
        return table.count("reply_lines", 1, most=MAX_COLUMNS)
    by_query = table.inner("reply_lines")
    return {query: by_query.count(query, 1, most=MAX_COLUMNS) for query in by_query.entries}

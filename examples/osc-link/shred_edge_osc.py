"""A type of link in a package of its own: Open Sound Control (OSC) over UDP, as Bela and TouchOSC send it.

    [links.panel]
    osc = 9000                 # the port to listen on, on this machine
    reply_to = 9001            # the port to send commands to

    [sensors]
    level = { link = "panel", path = "/tank/level" }

    [actuators]
    valve = { link = "panel", path = "/tank/valve", min = 0, max = 1 }

It reads and writes messages of one float32. `docs/development/extending.md` explains each part.
"""

import socket
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from shred_bridge.channels import Actuator, Sensor
from shred_bridge.codecs.commands import Commands
from shred_bridge.links.base import Link, LinkContext, LinkDown
from shred_bridge.links.settings import Claim, LinkSettings
from shred_common.errors import InputError
from shred_common.toml_table import TomlTable

HOST = "127.0.0.1"
ONE_FLOAT = b",f\0\0"  # the type tags of a message
VALUE = struct.Struct(">f")


@dataclass(frozen=True)
class OscSettings(LinkSettings):
    """A `[links.NAME]` table that has `osc`."""

    port: int
    reply_to: int | None

    KEYS = ("osc", "reply_to")
    SENSOR_KEYS = ACTUATOR_KEYS = ("path",)
    SAFE_TO_TRY = True

    @classmethod
    def from_table(cls, name: str, table: TomlTable) -> "OscSettings":
        return cls(name, table.count("osc", 0, most=65535), table.count("reply_to", None, most=65535))

    def read_sensor(self, sensor: Sensor, table: TomlTable) -> Sensor:
        return replace(sensor, address=_header(table))

    def read_actuator(self, actuator: Actuator, table: TomlTable) -> Actuator:
        if self.reply_to is None:
            table.refuse(f'there is nowhere to send it. Give link "{self.name}" reply_to.')
        return replace(actuator, address=_header(table))

    def claims(
        self, sensors: Sequence[Sensor], actuators: Sequence[Actuator], estimates: Sequence[Actuator]
    ) -> Iterator[Claim]:
        for output in (*actuators, *estimates):
            yield Claim("path", (self.reply_to, output.address), f'"{output.name}"')

    def build(self, context: LinkContext) -> Link:
        if any(width > 1 for width in context.widths.values()):
            raise InputError("a message holds one value. Give each actuator an index.")
        return OscLink(self, context)


class OscLink(Link):
    """Moves the bytes. Reopening, scaling, limits and safe values are done for it."""

    def __init__(self, settings: OscSettings, context: LinkContext) -> None:
        self.name = settings.name
        self._settings, self._context = settings, context

    def open(self) -> None:
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        try:
            self._socket.bind((HOST, self._settings.port))
        except OSError as error:
            self._socket.close()
            raise LinkDown(f"port {self._settings.port} is in use. Close the program that has it.") from error

    def fileno(self) -> int:
        return self._socket.fileno()

    def service(self) -> None:
        try:
            message = self._socket.recv(1 << 16)
        except BlockingIOError:
            return
        header, value = message[: -VALUE.size], message[-VALUE.size :]
        if names := [sensor.name for sensor in self._context.sensors if sensor.address == header]:
            self._context.deliver(dict.fromkeys(names, VALUE.unpack(value)[0]))
        else:
            self._context.drops.add("unknown", "a message that is not one float on a sensor's path")

    def send(self, commands: Commands) -> None:
        for actuator in self._context.actuators:
            message = actuator.address + VALUE.pack(commands[actuator.name][0])
            self._socket.sendto(message, (HOST, self._settings.reply_to))

    def close(self) -> None:
        self._socket.close()


def _header(table: TomlTable) -> bytes:
    """Return all of a channel's message but its value: its path, padded to four bytes, and its type tags."""
    path = table.need("path", str).encode()
    if not path.startswith(b"/"):
        table.refuse('path must start with a slash, as "/tank/level" does.')
    return path + bytes(4 - len(path) % 4) + ONE_FLOAT

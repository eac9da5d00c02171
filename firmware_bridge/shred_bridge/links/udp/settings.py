"""The UDP link type: a `[links.NAME]` table that has `udp`."""

from __future__ import annotations

import re
import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from shred_bridge.channels import Actuator, Sensor
from shred_bridge.codecs.packed import SCALING_KEYS, Packer
from shred_bridge.links.addresses import HostPort
from shred_bridge.links.settings import Claim, Endpoint, LinkSettings
from shred_bridge.links.text_keys import read_text_address
from shred_common.errors import InputError
from shred_common.toml_table import TomlTable

if TYPE_CHECKING:
    from shred_bridge.links.base import Link, LinkContext

MAX_DATAGRAM_BYTES = 65507
TEXT_KEYS = ("prefix", "template", "newline")
EVERY_ADDRESS = ("0.0.0.0", "::")


@dataclass(frozen=True)
class UdpSettings(LinkSettings):
    """An address to listen on, and a peer that sends and takes datagrams of packed numbers or of text."""

    listen: HostPort
    peer: HostPort | None = None  # None: readings are accepted from any host
    pack: str | None = None  # the struct format of one value. None: text
    layout: str | None = None  # the struct format of a whole datagram of readings, if its values differ
    columns: int | None = None
    prefix: str = ""
    template: str | None = None
    newline: str = "\n"

    KEYS = ("udp", "peer", "pack", "layout", "columns", *TEXT_KEYS)
    SENSOR_KEYS = ("field", "stamp", "where")
    ACTUATOR_KEYS = SCALING_KEYS
    SAFE_TO_TRY = True

    @classmethod
    def from_table(cls, name: str, table: TomlTable) -> UdpSettings:
        listen = table.check(parse_listen, table.need("udp", str))
        peer = HostPort.parse(table.need("peer", str)) if "peer" in table else None
        if "peer" in table and (not peer or peer.host in EVERY_ADDRESS):
            table.refuse('peer is the other machine and its port, such as "192.168.1.20:25001".')
        own = listen._replace(host="localhost") if listen.host in EVERY_ADDRESS else listen.identity
        if peer and peer.identity == own:
            table.refuse("peer is the address in udp, so commands would come back as readings. Change one.")
        link = cls(
            name,
            listen,
            peer,
            pack=table.check(parse_pack, table.need("pack", str)) if "pack" in table else None,
            layout=table.get("layout", str, None),
            columns=table.count("columns", None, most=MAX_DATAGRAM_BYTES),
            prefix=table.get("prefix", str, ""),
            template=table.get("template", str, None),
            newline=table.get("newline", str, "\n"),
        )
        if link.pack and (misplaced := [key for key in TEXT_KEYS if key in table]):
            table.refuse(f"{misplaced[0]} is for text. Remove it, or pack.")
        return link if link.layout is None else replace(link, columns=_count_values(link, table))

    def build(self, context: LinkContext) -> Link:
        from shred_bridge.links.udp.link import UdpLink

        return UdpLink(self, context)

    def read_sensor(self, sensor: Sensor, table: TomlTable) -> Sensor:
        for key, field in ("field", sensor.field), ("stamp", sensor.stamp):
            if self.pack and isinstance(field, str):
                table.refuse(f"packed numbers have no labels. Give {key} as a number counted from 1.")
            if isinstance(field, int) and self.columns and field > self.columns:
                table.refuse(f'{key} is {field}, and link "{self.name}" has {self.columns} values. Fix one.')
        if self.pack and "where" in table:
            table.refuse("where is for text. Give each sender of packed numbers a link of its own.")
        return replace(sensor, address=read_text_address(table))

    def read_actuator(self, actuator: Actuator, table: TomlTable) -> Actuator:
        if not (self.peer and self.peer.port):
            table.refuse(f'there is nowhere to send it. Give link "{self.name}" peer = "HOST:PORT".')
        if actuator.encoding == "float32":
            table.refuse(f'encoding = "float32" is for MQTT. Give link "{self.name}" pack = "<f" instead.')
        if self.pack:
            return replace(actuator, address=Packer.from_table(actuator, table, self.pack))
        if misplaced := [key for key in SCALING_KEYS if key in table]:
            table.refuse(f'{misplaced[0]} is for packed numbers. Remove it, or give link "{self.name}" pack.')
        return actuator

    def claims(
        self, sensors: Sequence[Sensor], actuators: Sequence[Actuator], estimates: Sequence[Actuator]
    ) -> Iterable[Claim]:
        owner = f'link "{self.name}"'
        yield Claim("address", self.listen.identity, owner)
        if self.peer and (actuators or estimates):  # whose datagrams would be told apart by nothing
            yield Claim("address", self.peer.identity, owner)

    @property
    def endpoints(self) -> Sequence[Endpoint]:
        return [Endpoint("listen", *self.listen)]


def parse_listen(text: str) -> HostPort:
    """Read the address to listen on, or raise `InputError`."""
    address = HostPort.parse(text.removeprefix("udp://"))
    if not (address and address.port):
        raise InputError('udp is this machine\'s address and a port, such as "192.168.1.10:25000".')
    return address


def parse_pack(text: str) -> str:
    """Read one value's format, and return it with `<` or `>` as its byte order. Raises `InputError`."""
    if not (match := re.fullmatch(r"([<>!])([hHiIlLqQfd])|[<>!]?([bB])", text.strip())):
        raise InputError(
            "pack is a byte order, < for little-endian or > for big-endian, and then one type: d, f, or an "
            'integer among b, B, h, H, i, I, q and Q. Simulink sends "<d", and LabVIEW ">d".'
        )
    # NumPy's l is wider than struct's.
    return ("<" if match[1] == "<" else ">") + (match[2] or match[3]).replace("l", "i").replace("L", "I")


def _count_values(link: UdpSettings, table: TomlTable) -> int:
    layout = link.layout or ""
    if not link.pack or "columns" in table:
        table.refuse("layout needs pack, which gives the type of commands, and takes the place of columns.")
    if not re.fullmatch(r"[<>!]( *[0-9]{0,4}[xbBhHiIlLqQfd?])+ *", layout):
        table.refuse('layout is a byte order and the type of each value, with x for a byte to skip: ">4x3d".')
    if (size := struct.calcsize(layout)) > MAX_DATAGRAM_BYTES:
        table.refuse(f"layout has {size} bytes, and a datagram holds {MAX_DATAGRAM_BYTES}. Shorten it.")
    if not (count := len(struct.unpack(layout, bytes(size)))):
        table.refuse("layout has no values. Add their types.")
    return count

"""The two kinds of datagram: packed numbers, and text. Neither does I/O."""

import struct
from collections.abc import Iterator

from shred_bridge.codecs.commands import Commands, line_encoder
from shred_bridge.codecs.text.columns import positions
from shred_bridge.codecs.text.decoder import TextDecoder
from shred_bridge.codecs.text.line_syntax import without_terminator
from shred_bridge.links.base import LinkContext
from shred_bridge.links.udp.settings import MAX_DATAGRAM_BYTES, UdpSettings
from shred_common.errors import InputError


class PackedDatagrams:
    """Numbers side by side, with nothing but the datagram's size to show that they are the expected ones."""

    def __init__(self, pack: str, settings: UdpSettings, context: LinkContext) -> None:
        self._context = context
        self._places = positions(context.sensors)
        if taken := [sensor.name for sensor in context.sensors if sensor.name not in self._places]:
            raise InputError(f'the place of sensor "{taken[0]}" is taken. Give its field as a number.')
        needed = max(self._places.values(), default=-1) + 1
        if needed > (settings.columns or needed):
            raise InputError(
                f"it has {needed} sensors, and a datagram has {settings.columns} values. Fix one."
            )
        self._readings = struct.Struct(settings.layout or f"{pack[0]}{settings.columns or needed}{pack[1]}")
        if (size := struct.calcsize(pack) * sum(context.widths.values())) > MAX_DATAGRAM_BYTES:
            raise InputError(
                f"a step's values take {size} bytes, and a datagram holds {MAX_DATAGRAM_BYTES}. "
                "Send points, or POD coefficients."
            )

    def read(self, datagram: bytes) -> Iterator[dict[str, float]]:
        if len(datagram) == self._readings.size:
            values = self._readings.unpack(datagram)
            yield {name: float(values[place]) for name, place in self._places.items()}
        else:
            fix = "Check pack, and set columns to the number of values that are sent"
            what = f"a datagram of {len(datagram)} bytes, not {self._readings.size}. {fix}"
            self._context.drops.add("wrong size", what)

    def encode(self, commands: Commands) -> bytes:
        return b"".join([actuator.address(commands[actuator.name]) for actuator in self._context.actuators])


class TextDatagrams:
    """One or more lines of text, as on a serial link, or one JSON object on any number of lines."""

    def __init__(self, settings: UdpSettings, context: LinkContext) -> None:
        self._decoder = TextDecoder(context.sensors, context.drops, True, settings.columns, settings.prefix)
        self.encode = line_encoder(settings.template, settings.newline, context.actuators, context.widths)

    def read(self, datagram: bytes) -> Iterator[dict[str, float]]:
        return filter(None, map(self._decoder.read, messages_in(datagram)))


def messages_in(datagram: bytes) -> list[bytes]:
    """Split a datagram of text into what `TextDecoder` reads."""
    text = without_terminator(datagram)
    lines = [line for line in text.splitlines() if line.strip()]
    return [text] if lines and lines[0].strip() == b"{" else lines

"""The two protocols that a serial port can carry: lines of text, and binary frames. Neither does I/O."""

import math
import struct
from collections import deque
from typing import Protocol

from shred_bridge.channels import SEQUENCE
from shred_bridge.codecs import frames
from shred_bridge.codecs.commands import Commands, line_encoder, pack
from shred_bridge.codecs.frames import Frame, Greeting, Kind
from shred_bridge.codecs.stream import LineSplitter, Splitter
from shred_bridge.codecs.text.acknowledgement import acknowledges
from shred_bridge.codecs.text.columns import positions
from shred_bridge.codecs.text.decoder import TextDecoder
from shred_bridge.drop_counter import Unreadable, excerpt
from shred_bridge.links.base import LinkContext, LinkDown, LinkRefused
from shred_bridge.links.serial.settings import SerialSettings
from shred_common.errors import InputError

MAX_UNACKNOWLEDGED = 16  # lines of commands
HELLO_EVERY_S = 0.25
GREETING_WITHIN_S = 5.0


class SerialProtocol(Protocol):
    """What `SerialLink` needs in order to turn messages into values, and commands into bytes."""

    ready: bool  # any handshake is complete
    booted: bool  # the device has been understood since the port opened, so it is past its bootloader
    request_s: float  # when to call `request` next, on the monotonic clock
    reading_size: int  # bytes on the wire for one step's readings
    timeout_s: float  # with no command for this long, the device drives its safe values. Infinity if unknown

    def restart(self) -> Splitter:
        """Start afresh on a port that has just opened. Return the splitter for its bytes."""

    def read_stale(self, message: bytes) -> None:
        """Learn what can be learned from a message that is too old to be a reading."""

    def read(self, message: bytes) -> dict[str, float]:
        """Return a message's raw values by sensor name. It may have none."""

    def encode(self, commands: Commands) -> bytes:
        """Return the bytes for one step's commands."""

    def warm_cache(self, commands: Commands) -> None:
        """As `Link.warm_cache`."""

    def request(self, now_s: float) -> bytes:
        """Return the bytes that ask the device for its part of the handshake."""


class LineProtocol:
    """Lines of text both ways. Lines that acknowledge commands are kept out of the readings."""

    ready = True
    request_s = timeout_s = math.inf

    def __init__(self, settings: SerialSettings, context: LinkContext) -> None:
        if settings.ack is True and context.actuators:
            raise InputError(
                "with no query, ack = true cannot tell an acknowledgement from a reading. Give the text that "
                'it starts with, or "{value}".'
            )
        self._settings = settings
        self._context = context
        self._decoder = TextDecoder(
            context.sensors, context.drops, context.lockstep, settings.columns, settings.prefix
        )
        self._encode = line_encoder(settings.template, settings.newline, context.actuators, context.widths)
        self._unacknowledged: deque[bytes] = deque(maxlen=MAX_UNACKNOWLEDGED)
        self.reading_size = len("0.25,") * (settings.columns or sum(not s.hold for s in context.sensors))
        self._mid_line = self.booted = False

    def restart(self) -> Splitter:
        self._mid_line, self.booted = not self._context.lockstep, False
        self._unacknowledged.clear()
        return LineSplitter(self._context.drops, self._settings.has_parity)

    def read_stale(self, message: bytes) -> None:
        self._decoder.read_stale(message)

    def read(self, message: bytes) -> dict[str, float]:
        if self._mid_line:  # "5,-0.50" may be the end of "0.25,-0.50"
            self._mid_line, self.booted = False, self._decoder.read_stale(message)
            return {}
        for command in self._unacknowledged:
            if acknowledges(message, command, self._settings.ack):
                self._unacknowledged.remove(command)
                return {}
        report = self._decoder.read(message) if self._context.sensors else {}
        self.booted |= bool(report)
        return report

    def encode(self, commands: Commands) -> bytes:
        text = self._encode(commands)
        if self._settings.ack:
            self._unacknowledged.extend(text.splitlines())
        return text

    def warm_cache(self, commands: Commands) -> None:
        self._decoder.warm_cache()
        self._encode(commands)

    def request(self, now_s: float) -> bytes:
        return b""


class FrameProtocol:
    """Binary frames both ways, after a handshake.

    We send HELLO until the device's GREETING agrees on the version and the numbers of sensors and commands.
    """

    def __init__(self, settings: SerialSettings, context: LinkContext) -> None:
        self._context = context
        self._sequence_stamps = [sensor.name for sensor in context.sensors if sensor.field == SEQUENCE]
        self._places = positions(context.sensors)
        for sensor in context.sensors:
            if sensor.name not in self._places and sensor.name not in self._sequence_stamps:
                raise InputError(f'the place of sensor "{sensor.name}" is taken. Give its field as a number.')
        self._sensor_count = settings.columns or max(self._places.values(), default=-1) + 1
        self._command_count = sum(context.widths.values())
        if (most := max(self._sensor_count, self._command_count)) > frames.MAX_VALUES:
            raise InputError(
                f"a frame holds {frames.MAX_VALUES} values, not {most}. Send points, or POD coefficients."
            )
        self._readings = struct.Struct(f"<{self._sensor_count}f")
        self._example = frames.encode(Frame(Kind.READINGS, 0, b"\1" * self._readings.size)).strip(b"\0")
        self._greeting_timeout_s = GREETING_WITHIN_S + (settings.boot_s or 0)
        self._last_sent = self._unwrapped = 0
        self._last_received: int | None = None
        self.reading_size = self._readings.size + frames.OVERHEAD + 3 if self._sensor_count else 0
        self.ready = self.booted = False
        self.request_s = self._give_up_s = self.timeout_s = math.inf

    def restart(self) -> Splitter:
        self.ready = self.booted = False
        self.request_s, self._give_up_s = 0.0, math.inf
        return Splitter(b"\0", frames.MAX_ENCODED, self._context.drops)

    def read_stale(self, message: bytes) -> None:
        """Ignore the message: an old greeting was meant for another host."""

    def read(self, message: bytes) -> dict[str, float]:
        try:
            frame = frames.decode(message)
            self.booted = True
            if frame.kind == Kind.GREETING and frame.body:
                self._on_greeting(frame.body)
            elif frame.kind == Kind.READINGS and self.ready and self._sensor_count:
                return self._report(frame)
        except Unreadable as problem:
            if self.ready:  # before the greeting, half a frame or a boot banner is expected
                self._context.drops.add(problem.kind, f"the frame {excerpt(message)}: {problem}")
        return {}

    def encode(self, commands: Commands) -> bytes:
        self._last_sent = (self._last_sent + 1) & 0xFFFF
        return self._command_frame(commands)

    def warm_cache(self, commands: Commands) -> None:
        self._values(frames.decode(self._example).body)
        self._command_frame(commands)

    def request(self, now_s: float) -> bytes:
        self._give_up_s = min(self._give_up_s, now_s + self._greeting_timeout_s)
        if now_s > self._give_up_s:
            raise LinkDown(
                'the device sends no greeting. Check baud, or set format = "lines" if it prints text.'
            )
        self.request_s = now_s + HELLO_EVERY_S
        return frames.encode(
            Frame(Kind.HELLO, 0, bytes([frames.VERSION, self._sensor_count, self._command_count]))
        )

    def _on_greeting(self, body: bytes) -> None:
        """Complete the handshake, or raise `LinkRefused` if the firmware does not match the rig file."""
        if body[0] != frames.VERSION or len(body) != frames.GREETING.size:
            raise LinkRefused(
                f"the firmware speaks version {body[0]} of the frame protocol, and this release speaks "
                f"version {frames.VERSION}. Build the sketch with this release's library."
            )
        greeting = Greeting(*frames.GREETING.unpack(body))
        if self._sensor_count not in (0, greeting.sensors) or self._command_count not in (
            0,
            greeting.commands,
        ):
            raise LinkRefused(
                f"the firmware has {greeting.sensors} sensors and {greeting.commands} commands, and the rig "
                f"file has {self._sensor_count} and {self._command_count}. "
                "Fix one; to read only some, set columns."
            )
        period_ms = 1000 * self._context.period_s
        if self._command_count and not self._context.lockstep and greeting.timeout_ms < 2 * period_ms:
            raise LinkRefused(
                f"the firmware goes safe after {greeting.timeout_ms} ms, and commands come every "
                f"{period_ms:g} ms. Give the sketch a timeout of at least two periods."
            )
        self.timeout_s = greeting.timeout_ms / 1000
        if greeting.linked:
            self.request_s = math.inf
        elif self.ready:  # the device has restarted
            self.request_s = 0.0
        self.ready, self._last_received, self._give_up_s = bool(greeting.linked), None, math.inf

    def _report(self, frame: Frame) -> dict[str, float]:
        if len(frame.body) != self._readings.size:
            raise Unreadable("damaged", f"it does not hold {self._sensor_count} values")
        if self._last_received is not None:
            if not frames.is_newer(frame.sequence, self._last_received):
                self.request_s = 0.0  # perhaps the device has restarted, and its greeting was lost
                raise Unreadable("out of order", "it is no newer than the last")
            if lost := (frame.sequence - self._last_received - 1) & 0xFFFF:
                self._context.drops.add("lost", "frames on the way here", lost)
        # The sequence number, unwrapped for use as a stamp. A restart sets it back, which tells
        # `SenderClock` that the sender's clock is new.
        self._unwrapped = frame.sequence if self._last_received is None else self._unwrapped + lost + 1
        self._last_received = frame.sequence
        return self._values(frame.body)

    def _values(self, body: bytes) -> dict[str, float]:
        values, report = self._readings.unpack(body), {}
        for name, place in self._places.items():
            report[name] = values[place]
        for name in self._sequence_stamps:
            report[name] = float(self._unwrapped)
        return report

    def _command_frame(self, commands: Commands) -> bytes:
        body = b""
        for name in self._context.widths:
            body += pack(commands[name])
        return frames.encode(Frame(Kind.COMMANDS, self._last_sent, body))

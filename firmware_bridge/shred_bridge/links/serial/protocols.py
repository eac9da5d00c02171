"""The two conversations that a serial port can carry: lines of text, and frames. Neither does I/O."""

import math
import struct
from typing import Protocol

from shred_bridge.channels import SEQUENCE
from shred_bridge.codecs import frames
from shred_bridge.codecs.commands import Commands, Template, format_numbers, pack
from shred_bridge.codecs.frames import Frame, Greeting, Kind
from shred_bridge.codecs.stream import Splitter
from shred_bridge.codecs.text.columns import positions
from shred_bridge.codecs.text.decoder import TextDecoder
from shred_bridge.drop_counter import Unreadable, excerpt
from shred_bridge.links.base import LinkContext, LinkDown, LinkRefused
from shred_bridge.links.serial.settings import SerialSettings
from shred_common.errors import InputError

MAX_LINE_BYTES = 1 << 14
ANSWER_S = 1.0
HELLO_EVERY_S = 0.25
GREETING_WITHIN_S = 5.0


class SerialProtocol(Protocol):
    ready: bool
    awake: bool  # the device has been understood since the port opened, so it is past its bootloader
    prompt_s: float  # when `prompt` next has something to say
    reading_size: int  # bytes on the wire for one step's readings

    def restart(self) -> Splitter:
        """The port has just opened. Returns what will cut its bytes into messages."""

    def overhear(self, message: bytes) -> None:
        """A message from before the port opened, too old to be a reading."""

    def read(self, message: bytes) -> dict[str, float]: ...

    def encode(self, commands: Commands) -> bytes: ...

    def tick(self) -> None:
        """The loop has taken a reading."""

    def prompt(self, now_s: float) -> bytes:
        """What makes the device speak: a query or a hello."""


class LineProtocol:
    ready = True

    def __init__(self, settings: SerialSettings, duty: LinkContext) -> None:
        self._settings = settings
        self._duty = duty
        self._channels = TextDecoder(
            duty.sensors, duty.drops, duty.lockstep, settings.columns, settings.prefix
        )
        self._template = None
        if settings.template is not None and duty.actuators:
            self._template = Template(settings.template, {a.name: a for a in duty.actuators}, duty.widths)
        self.reading_size = len("0.25,") * (settings.columns or sum(not s.hold for s in duty.sensors))
        self.prompt_s = math.inf
        self._mid_line = self._answered = self.awake = False

    def restart(self) -> Splitter:
        self._mid_line, self.awake = not self._duty.lockstep, False
        self._ask_again()
        return Splitter(b"\n\r", MAX_LINE_BYTES, self._duty.drops)

    def overhear(self, message: bytes) -> None:
        self._channels.overhear(message)

    def read(self, message: bytes) -> dict[str, float]:
        if self._mid_line:  # "5,-0.50" may be the end of "0.25,-0.50"
            self._mid_line, self.awake = False, self._channels.overhear(message)
            self._ask_again()
            return {}
        report = self._channels.read(message) if self._duty.sensors else {}
        if report:
            self.prompt_s, self._answered, self.awake = math.inf, True, True
        return report

    def encode(self, commands: Commands) -> bytes:
        if self._template:
            text = self._template.fill(commands)
        else:
            text = ",".join([format_numbers(commands[name]) for name in self._duty.widths])
        return self._ended(text)

    def tick(self) -> None:
        """One query a tick, but none while an answer is owed: a slow instrument would fall behind."""
        if self._answered:
            self._ask_again()

    def prompt(self, now_s: float) -> bytes:
        self.prompt_s, self._answered = now_s + max(ANSWER_S, self._duty.period_s), False
        return self._ended(self._settings.query or "")

    def _ask_again(self) -> None:
        self.prompt_s = math.inf if self._settings.query is None else 0.0

    def _ended(self, text: str) -> bytes:
        return (text if text.endswith(("\n", "\r")) else text + self._settings.newline).encode()


class FrameProtocol:
    def __init__(self, settings: SerialSettings, duty: LinkContext) -> None:
        self._duty = duty
        self._counters = [sensor.name for sensor in duty.sensors if sensor.field == SEQUENCE]
        self._places = positions(duty.sensors)
        for sensor in duty.sensors:
            if sensor.name not in self._places and sensor.name not in self._counters:
                raise InputError(f'the place of sensor "{sensor.name}" is taken. Give its field as a number.')
        self._sensors = settings.columns or max(self._places.values(), default=-1) + 1
        self._commands = sum(duty.widths.values())
        if (most := max(self._sensors, self._commands)) > frames.MAX_VALUES:
            raise InputError(
                f"a frame holds {frames.MAX_VALUES} values, not {most}. Send points, or POD coefficients."
            )
        self._readings = struct.Struct(f"<{self._sensors}f")
        self._patience_s = GREETING_WITHIN_S + (settings.boot_s or 0)
        self._sent = self._count = 0
        self._received: int | None = None
        self.reading_size = self._readings.size + frames.OVERHEAD + 3 if self._sensors else 0
        self.ready = self.awake = False
        self.prompt_s = self._give_up_s = math.inf

    def restart(self) -> Splitter:
        self.ready = self.awake = False
        self.prompt_s, self._give_up_s = 0.0, math.inf
        return Splitter(b"\0", frames.MAX_ENCODED, self._duty.drops)

    def overhear(self, message: bytes) -> None:
        """An old greeting was meant for another host, so there is nothing to learn."""

    def read(self, message: bytes) -> dict[str, float]:
        try:
            frame = frames.decode(message)
            self.awake = True
            if frame.kind == Kind.GREETING and frame.body:
                self._greeted(frame.body)
            elif frame.kind == Kind.READINGS and self.ready and self._sensors:
                return self._report(frame)
        except Unreadable as problem:
            if self.ready:  # before the greeting, half a frame or a boot banner is no news
                self._duty.drops.add(problem.kind, f"the frame {excerpt(message)}: {problem}")
        return {}

    def encode(self, commands: Commands) -> bytes:
        self._sent = (self._sent + 1) & 0xFFFF
        body = b"".join([pack(commands[name]) for name in self._duty.widths])
        return frames.encode(Frame(Kind.COMMANDS, self._sent, body))

    def tick(self) -> None:
        """A device that sends frames keeps its own time."""

    def prompt(self, now_s: float) -> bytes:
        self._give_up_s = min(self._give_up_s, now_s + self._patience_s)
        if now_s > self._give_up_s:
            raise LinkDown(
                'the device sends no greeting. Check baud, or set format = "lines" if it prints text.'
            )
        self.prompt_s = now_s + HELLO_EVERY_S
        return frames.encode(Frame(Kind.HELLO, 0, bytes([frames.VERSION, self._sensors, self._commands])))

    def _greeted(self, body: bytes) -> None:
        if body[0] != frames.VERSION or len(body) != frames.GREETING.size:
            raise LinkRefused(
                f"the firmware speaks version {body[0]} of the frame protocol, and this release speaks "
                f"version {frames.VERSION}. Build the sketch with this release's library."
            )
        greeting = Greeting(*frames.GREETING.unpack(body))
        if self._sensors not in (0, greeting.sensors) or self._commands not in (0, greeting.commands):
            raise LinkRefused(
                f"the firmware has {greeting.sensors} sensors and {greeting.commands} commands, and the rig "
                f"file has {self._sensors} and {self._commands}. Fix one; to read only some, set columns."
            )
        period_ms = 1000 * self._duty.period_s
        if self._commands and not self._duty.lockstep and greeting.timeout_ms < 2 * period_ms:
            raise LinkRefused(
                f"the firmware goes safe after {greeting.timeout_ms} ms, and commands come every "
                f"{period_ms:g} ms. Give the sketch a timeout of at least two periods."
            )
        if greeting.linked:
            self.prompt_s = math.inf
        elif self.ready:  # the device has restarted
            self.prompt_s = 0.0
        self.ready, self._received, self._give_up_s = bool(greeting.linked), None, math.inf

    def _report(self, frame: Frame) -> dict[str, float]:
        if len(frame.body) != self._readings.size:
            raise Unreadable("damaged", f"it does not hold {self._sensors} values")
        if self._received is not None:
            if not frames.is_newer(frame.sequence, self._received):
                self.prompt_s = 0.0  # perhaps the device has restarted, and its greeting was lost
                raise Unreadable("out of order", "it is no newer than the last")
            if lost := (frame.sequence - self._received - 1) & 0xFFFF:
                self._duty.drops.add("lost", "frames on the way here", lost)
        # Past its 16 bits. A restart takes it back, which is how the sender's clock is seen to be new.
        self._count = frame.sequence if self._received is None else self._count + lost + 1
        self._received = frame.sequence
        values = self._readings.unpack(frame.body)
        report = {name: values[place] for name, place in self._places.items()}
        return report | dict.fromkeys(self._counters, float(self._count))

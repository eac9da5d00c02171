"""Work out which channels a port or a broker carries, from the messages captured there."""

import math
import struct
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count

from shred_bridge.channels import Where
from shred_bridge.codecs import frames
from shred_bridge.codecs.frames import Greeting, Kind
from shred_bridge.codecs.text import line_syntax
from shred_bridge.codecs.text.columns import Shape, usual_shape
from shred_bridge.codecs.text.devices import differing_labels, identity
from shred_bridge.codecs.text.json_object import is_json_object
from shred_bridge.codecs.text.value import MISSING, Cell
from shred_bridge.drop_counter import Unreadable

MAX_CHANNELS = 2000
MAX_DEVICES = 32  # on one topic or port
LABELLED = 0  # the `width` of a channel that comes from labelled lines


@dataclass
class Channel:
    """One series of numbers that was found, and that could become a sensor."""

    topic: str | None  # None on a serial port
    field: str | int  # a label, or a column counted from 1
    width: int  # of the rows that it is a column of
    where: Where = ()  # its device, among several on the topic or port
    among_words: bool = False  # its rows have words too, between spaces
    line: int | None = None  # its line, in a reply that has several
    name: str = ""
    last: Cell = MISSING
    count: int = 0  # not counting a retained message
    first_s: float = math.inf
    last_s: float = -math.inf

    @property
    def shape(self) -> Shape:
        return Shape(self.width == LABELLED, not self.among_words, self.width)

    @property
    def rate_hz(self) -> float | None:
        return (self.count - 1) / (self.last_s - self.first_s) if self.last_s > self.first_s else None


class Survey:
    """Collects captured messages, and lists the channels in them."""

    def __init__(self) -> None:
        self.size = 0  # in bytes, of everything heard
        self.framed = False  # a valid binary frame has been seen
        self.greeting: Greeting | None = None
        self.reply_lines = 1  # that each query drew
        self._channels: dict[tuple[str | None, str | int, int, Where, bool, int | None], Channel] = {}
        self._senders: defaultdict[str | None, Counter[Where]] = defaultdict(Counter)  # by topic
        self._headings: dict[int, list[str]] = {}

    def add_text(self, topic: str | None, raw: bytes, time_s: float | None, place: int | None = None) -> None:
        """Add a line or a payload, with its `place` from 1 if it is part of a longer reply.

        `time_s` is None for a retained message, whose age is unknown.
        """
        text = line_syntax.decode(raw)
        try:
            line = line_syntax.parse(text) if is_json_object(text) or line_syntax.is_clean(text) else None
        except Unreadable:
            line = None
        if isinstance(line, dict):
            self._note(topic, LABELLED, list(line.items()), time_s)
            self._note_sender(topic, line, time_s)
        elif line and any(line.cells) and (all(line.cells) or line.separator != " "):
            self._note(topic, len(line.trimmed), list(enumerate(line.cells, 1)), time_s, line=place)
        elif line and _is_tagged_row(line):
            row = next(row for width in count(1) if len((row := line.narrowed(width)).cells) <= width)
            self._note(topic, len(row.cells), list(enumerate(row.cells, 1)), time_s, among_words=True)
        else:
            self.add_header(text)

    def add_replies(self, replies: Sequence[Sequence[tuple[bytes, float]]]) -> None:
        """Add the lines, with their times, that came after each query. The last reply may be cut short."""
        lengths = {len(reply) for reply in replies[:-1]}
        self.reply_lines = max(lengths.pop(), 1) if len(lengths) == 1 else 1
        for reply in replies:
            for place, (line, time_s) in enumerate(reply, 1):
                self.add_text(None, line, time_s, place if self.reply_lines > 1 else None)

    def add_header(self, text: str) -> None:
        """Keep a line as the column names for rows of its width, if it could be a header."""
        headings, _ = line_syntax.headings(text)
        if headings and len(self._headings) < MAX_CHANNELS:
            self._headings[len(headings)] = headings

    def add_frame(self, stuffed: bytes, time_s: float) -> None:
        """Add the bytes between two zeros, if they are a valid frame."""
        try:
            frame = frames.decode(stuffed)
        except Unreadable:
            return
        if not self.framed:  # what looked like text until now was chance
            self.framed = True
            self._channels.clear()
            self._senders.clear()
            self._headings.clear()
        if frame.kind == Kind.GREETING and len(frame.body) == frames.GREETING.size:
            self.greeting = Greeting(*frames.GREETING.unpack(frame.body))
        elif frame.kind == Kind.READINGS and len(frame.body) % 4 == 0:
            self.add_numbers([value for (value,) in struct.iter_unpack("<f", frame.body)], time_s)

    def add_numbers(self, values: Sequence[float], time_s: float) -> None:
        """Add one message of binary numbers."""
        self._note(None, len(values), list(enumerate(map(Cell, values), 1)), time_s)

    def channels(self) -> list[Channel]:
        """Return the channels in each port's or topic's usual shape of line, without banners or noise."""
        labels = {topic: _device_labels(senders) for topic, senders in self._senders.items()}
        candidates = [
            replace(each, where=tuple(pair for pair in each.where if pair[0] in labels[each.topic]))
            for each in self._channels.values()
            if bool(each.where) == bool(labels.get(each.topic))
        ]
        shapes: dict[str | None, Counter[Shape]] = {}
        for channel in candidates:
            counts = shapes.setdefault(channel.topic, Counter())
            counts[channel.shape] = max(counts[channel.shape], channel.count)
        usual = {topic: usual_shape(counts) for topic, counts in shapes.items()}
        found = [channel for channel in candidates if channel.shape == usual[channel.topic]]
        # On a port that has sent a fair number of lines, a label that was seen only once is a stray.
        if any(channel.topic is None and channel.count > 4 for channel in found):
            found = [channel for channel in found if channel.count > 1 or channel.where]
        for channel in found:
            channel.name = self._name(channel)
        return found

    def _name(self, channel: Channel) -> str:
        if isinstance(channel.field, str):
            return " ".join([channel.field, *(str(value) for _, value in channel.where)])
        if channel.line:
            return f"line{channel.line}" + (f" {channel.field}" if channel.width > 1 else "")
        if channel.topic is None and channel.width in self._headings:
            return self._headings[channel.width][channel.field - 1]
        levels = (channel.topic or "column").removesuffix("/state").split("/")  # as ESPHome's topics end
        numbered = channel.width > 1 or channel.topic is None
        return f"{levels[-1]}{channel.field}" if numbered else levels[-1]

    def _note_sender(self, topic: str | None, line: line_syntax.Labelled, time_s: float | None) -> None:
        """Note a line's values once more, under the device that it names, in case there are several."""
        senders = self._senders[topic]
        if (sender := identity(line)) and (sender in senders or len(senders) < MAX_DEVICES):
            senders[sender] += 1
            values = [(label, cell) for label, cell in line.items() if label not in dict(sender)]
            self._note(topic, LABELLED, values, time_s, sender)

    def _note(
        self,
        topic: str | None,
        width: int,
        cells: Sequence[tuple[str | int, Cell | None]],
        time_s: float | None,
        where: Where = (),
        among_words: bool = False,
        line: int | None = None,
    ) -> None:
        for field, cell in cells:
            key = (topic, field, width, where, among_words, line)
            if key not in self._channels:
                usable = str(field).isprintable() and field and len(self._channels) < MAX_CHANNELS
                if not (usable and cell and math.isfinite(cell.value)):
                    continue
                self._channels[key] = Channel(*key)
            channel = self._channels[key]
            channel.last = cell if cell and math.isfinite(cell.value) else MISSING
            if time_s is not None:
                channel.count += 1
                channel.first_s, channel.last_s = min(channel.first_s, time_s), time_s


def _is_tagged_row(row: line_syntax.Row) -> bool:
    """Whether the words among a row's numbers are an instrument's tags, as in `N -0.750 g`, and not prose."""
    prose = [
        word for word, cell in zip(row.words, row.cells, strict=True) if not cell and word != word.upper()
    ]
    if "-" in row.words:  # a sign, or a separator
        return False
    return sum(bool(cell and math.isfinite(cell.value)) for cell in row.cells) > len(prose)


def _device_labels(senders: Counter[Where]) -> list[str]:
    """Return the labels that tell these senders apart. Many that each came once are a message counter."""
    is_counter = len(senders) > 3 and max(senders.values()) == 1
    return [] if is_counter else differing_labels(senders)

"""Which channels a port or a broker carries, worked out from what was heard there."""

import math
import struct
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from shred_bridge.codecs import frames
from shred_bridge.codecs.frames import Greeting, Kind
from shred_bridge.codecs.text import line_syntax
from shred_bridge.codecs.text.json_object import is_document
from shred_bridge.codecs.text.value import MISSING, Cell
from shred_bridge.drop_counter import Unreadable

MAX_CHANNELS = 2000
LABELLED = 0  # in place of a row's width


@dataclass
class Channel:
    topic: str | None
    field: str | int
    width: int  # of the rows that it is a column of
    name: str = ""
    last: Cell = MISSING
    count: int = 0  # not counting a retained message
    first_s: float = math.inf
    last_s: float = -math.inf

    @property
    def rate_hz(self) -> float | None:
        return (self.count - 1) / (self.last_s - self.first_s) if self.last_s > self.first_s else None


class Survey:
    def __init__(self) -> None:
        self.size = 0  # in bytes, of everything heard
        self.framed = False
        self.greeting: Greeting | None = None
        self._channels: dict[tuple[str | None, str | int, int], Channel] = {}
        self._headings: dict[int, list[str]] = {}

    def hear_text(self, topic: str | None, raw: bytes, time_s: float | None) -> None:
        """`time_s` is None for a retained message, whose age is unknown."""
        text = line_syntax.decode(raw)
        try:
            line = line_syntax.parse(text) if is_document(text) or line_syntax.is_clean(text) else None
        except Unreadable:
            line = None
        if isinstance(line, dict):
            self._note(topic, LABELLED, list(line.items()), time_s)
        elif line and any(line.cells) and (all(line.cells) or line.separator != " "):
            self._note(topic, len(line.trimmed), list(enumerate(line.cells, 1)), time_s)
        else:
            self.hear_header(text)

    def hear_header(self, text: str) -> None:
        headings, _ = line_syntax.headings(text)
        if headings and len(self._headings) < MAX_CHANNELS:
            self._headings[len(headings)] = headings

    def hear_frame(self, stuffed: bytes, time_s: float) -> None:
        try:
            frame = frames.decode(stuffed)
        except Unreadable:
            return
        if not self.framed:  # what looked like text until now was chance
            self.framed = True
            self._channels.clear()
            self._headings.clear()
        if frame.kind == Kind.GREETING and len(frame.body) == frames.GREETING.size:
            self.greeting = Greeting(*frames.GREETING.unpack(frame.body))
        elif frame.kind == Kind.READINGS and len(frame.body) % 4 == 0:
            cells = [Cell(value) for (value,) in struct.iter_unpack("<f", frame.body)]
            self._note(None, len(cells), list(enumerate(cells, 1)), time_s)

    def channels(self) -> list[Channel]:
        """Those of each port's or topic's commonest shape of line, which leaves out banners and debris."""
        heard: dict[str | None, Counter[int]] = {}
        for channel in self._channels.values():
            counts = heard.setdefault(channel.topic, Counter())
            counts[channel.width] = max(counts[channel.width], channel.count)
        usual = {
            topic: max(
                counts, key=lambda width: (4 * counts[width] >= max(counts.values()), not width, width)
            )
            for topic, counts in heard.items()
        }
        found = [channel for channel in self._channels.values() if channel.width == usual[channel.topic]]
        if any(channel.topic is None and channel.count > 4 for channel in found):
            found = [channel for channel in found if channel.count > 1]
        for channel in found:
            channel.name = self._name(channel)
        return found

    def _name(self, channel: Channel) -> str:
        if isinstance(channel.field, str):
            return channel.field
        if channel.topic is None and channel.width in self._headings:
            return self._headings[channel.width][channel.field - 1]
        levels = (channel.topic or "column").removesuffix("/state").split("/")  # ESPHome ends each so
        return levels[-1] + str(channel.field) * (channel.width > 1 or channel.topic is None)

    def _note(
        self,
        topic: str | None,
        width: int,
        cells: Sequence[tuple[str | int, Cell | None]],
        time_s: float | None,
    ) -> None:
        for field, cell in cells:
            key = (topic, field, width)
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

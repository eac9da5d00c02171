"""The text protocol of an instrument that is asked: queries, their replies, and acknowledged commands."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

from shred_bridge.channels import Sensor
from shred_bridge.codecs.commands import Commands, as_line, line_encoder
from shred_bridge.codecs.stream import LineSplitter
from shred_bridge.codecs.text.acknowledgement import acknowledges
from shred_bridge.codecs.text.decoder import TextDecoder
from shred_bridge.drop_counter import excerpt
from shred_bridge.links.base import LinkContext
from shred_bridge.links.polling.link import PolledLink
from shred_bridge.links.polling.protocol import Reply
from shred_bridge.links.serial.port import open_booting
from shred_bridge.links.serial.settings import SerialSettings
from shred_bridge.links.serial.speed import refuse_if_slow
from shred_common.errors import InputError

MIN_TIMEOUT_S = 1.0  # by default


def build_polled_link(settings: SerialSettings, context: LinkContext) -> PolledLink:
    """Return the link to an instrument that is asked, or raise `InputError` if its settings do not fit."""
    protocol = QueryProtocol(settings, context)
    timeout_s = settings.timeout_s or max(MIN_TIMEOUT_S, context.period_s)
    connect = partial(open_booting, settings)
    return PolledLink(settings.name, settings.port, connect, protocol, context, timeout_s)


class TextRequest(NamedTuple):
    """A query or a command, as it is written."""

    text: bytes
    lines: int = 0  # in the reply to a query
    decoders: Sequence[tuple[int | None, TextDecoder]] = ()  # each with its line from 1, or None for any

    def __str__(self) -> str:
        return f"the {'query' if self.lines else 'command'} {excerpt(self.text.strip())}"


class QueryProtocol:
    """A `PolledProtocol` in lines of text, where only its turn says which request a reply belongs to.

    If the rig file does not say whether commands are acknowledged, that is found out by listening after one.
    Otherwise an answer such as `3.35` to `Q1 3.35` could be taken for the reply to the next query.
    """

    numbered = False
    turnaround_s = 0.0
    advice = "Check baud, newline, ack and reply_lines, or raise timeout_s"

    def __init__(self, settings: SerialSettings, context: LinkContext) -> None:
        self._settings, self._context = settings, context
        self._encode = line_encoder(settings.template, settings.newline, context.actuators, context.widths)
        self.queries = [self._query(text, sensors) for text, sensors in self._sensors_by_query().items()]
        self._decoders = [decoder for query in self.queries for _, decoder in query.decoders]
        self._has_long_replies = any(query.lines > 1 for query in self.queries)
        self._must_learn = settings.ack is None and bool(context.actuators)
        reply_size = len("0.25,") * (settings.columns or sum(not sensor.hold for sensor in context.sensors))
        refuse_if_slow(settings, context, self._encode, reply_size)
        self.restart()

    @property
    def confusable(self) -> bool:
        return len(self.queries) > 1 or self._has_long_replies or self.answers_commands is not False

    @property
    def answers_commands(self) -> bool | None:
        return None if self._ack_lines is None else self._ack_lines > 0

    def restart(self) -> None:
        self._splitter = LineSplitter(self._context.drops, self._settings.has_parity)
        self._request: TextRequest | None = None
        self._lines: list[bytes] = []  # of its reply so far
        self._is_awake = False  # the last query was answered
        # How many lines answer a command, or None if that is still to be found out.
        self._ack_lines = (
            None if self._must_learn else int(bool(self._settings.ack and self._context.actuators))
        )

    def command_requests(self, commands: Commands) -> list[TextRequest]:
        text = self._encode(commands)
        lines = filter(bytes.strip, text.splitlines(keepends=True)) if self._settings.ack else [text]
        return [TextRequest(line) for line in lines]

    def begin(self, request: TextRequest) -> bytes:
        if request.lines or self.answers_commands is not False:
            self._request, self._lines = request, []
        return request.text

    def feed(self, data: bytes) -> Iterator[Reply | None]:
        for line in self._splitter.feed(data):
            request = self._request
            if request and request.lines and line.strip() == request.text.strip():
                continue  # the device echoes what it is sent
            if not (request and self._is_part_of_reply(line, request)):
                if self._is_surplus(line):
                    yield None
                continue
            self._lines.append(line)
            if len(self._lines) == (request.lines or self._ack_lines):
                self._request = None
                self._is_awake |= bool(request.lines)
                yield Reply(self._values(request))

    def expire(self) -> None:
        if self._request and self._request.lines:
            self._is_awake = False
        elif self._must_learn:  # silence means nothing from a device that may still be booting
            self._ack_lines = len(self._lines) if self._ack_lines is None and self._is_awake else None
        self._request = None

    def _is_part_of_reply(self, line: bytes, request: TextRequest) -> bool:
        if request.lines:  # a line with no value in it may be a remark, with the reply still to come
            return request.lines > 1 or any(decoder.read_stale(line) for _, decoder in request.decoders)
        if self._must_learn:
            return self._looks_like_reply(line) and not self._is_self_describing()
        return acknowledges(line, request.text, self._settings.ack)

    def _is_surplus(self, line: bytes) -> bool:
        """Deal with a line that answers no request. Return whether it could have been taken for a reply."""
        drops = self._context.drops
        if not self._looks_like_reply(line):
            if self._request and self._request.lines:
                self._request.decoders[0][1].read(line)  # which logs what is wrong with it
            else:
                drops.add("text", f"{excerpt(line)}: it is neither a reading nor an acknowledgement")
        elif self._is_self_describing():
            if self._is_awake:
                self._context.deliver(self._decoders[0].read(line))
        else:
            drops.add("unasked", f"{excerpt(line)}: it answers no request. Check ack and reply_lines")
            if self._must_learn and not self._request:
                self._ack_lines = None
            return True
        return False

    def _looks_like_reply(self, line: bytes) -> bool:
        return self._has_long_replies or any(decoder.read_stale(line) for decoder in self._decoders)

    def _is_self_describing(self) -> bool:
        """Whether the line just read has labels that mean the same whenever it comes."""
        return len(self._decoders) == 1 and not self._has_long_replies and self._decoders[0].labelled

    def _values(self, query: TextRequest) -> dict[str, float]:
        found = [
            pair
            for number, decoder in query.decoders
            for line in (self._lines[number - 1 : number] if number else self._lines)
            for pair in decoder.read(line).items()
        ]
        if len(values := dict(found)) < len(found):
            what = f"the reply to {query}, in which two lines fit one sensor. Give each sensor its line"
            self._context.drops.add("columns", what)
            return {}
        return values

    def _sensors_by_query(self) -> dict[str, list[Sensor]]:
        by_query: dict[str, list[Sensor]] = {}
        for sensor in self._context.sensors:
            if (query := self._settings.query_for(sensor)) is None:
                raise InputError(f'sensor "{sensor.name}" has no query, and others there do. Give it one.')
            by_query.setdefault(query, []).append(sensor)
        return by_query

    def _query(self, text: str, sensors: Sequence[Sensor]) -> TextRequest:
        settings, by_line = self._settings, dict[int | None, list[Sensor]]()
        for sensor in sensors:
            by_line.setdefault(sensor.address and sensor.address.line, []).append(sensor)
        decoders = tuple(
            (line, TextDecoder(group, self._context.drops, True, settings.columns, settings.prefix))
            for line, group in by_line.items()
        )
        return TextRequest(as_line(text, settings.newline), settings.lines_for(text), decoders)

"""Capture what a port or a broker carries for a while. Nothing is sent to it but an optional query."""

import contextlib
import select

from shred_bridge.codecs import frames
from shred_bridge.codecs.stream import LineSplitter, Splitter
from shred_bridge.codecs.text import line_syntax
from shred_bridge.drop_counter import QuietDropCounter
from shred_bridge.links.base import LinkDown
from shred_bridge.links.mqtt.blocking_client import Subscription
from shred_bridge.links.mqtt.connect import Broker
from shred_bridge.links.mqtt.ownership import OWNER_TOPICS
from shred_bridge.links.mqtt.settings import BrokerSettings
from shred_bridge.links.mqtt.topic_reader import MAX_PAYLOAD_BYTES
from shred_bridge.links.serial.port import Port, open_port
from shred_bridge.links.serial.settings import BOOT_S, SerialSettings
from shred_bridge.sniff.detect import Survey
from shred_common import clock
from shred_common.errors import InputError

QUERY_EVERY_S = 0.25


def listen_to_port(settings: SerialSettings, duration_s: float) -> Survey:
    """Listen for `duration_s` once the device has booted. Raises `InputError` if the port fails."""
    try:
        port, resets = open_port(settings)
        with contextlib.closing(port):
            return _survey_port(port, settings, BOOT_S if resets else 0.0, duration_s)
    except LinkDown as fault:
        raise InputError(str(fault)) from fault
    except OSError as error:
        raise InputError(f"lost {settings.port} ({error.strerror}). Check the cable.") from error


def _survey_port(port: Port, settings: SerialSettings, boot_s: float, duration_s: float) -> Survey:
    survey = Survey()
    drops = QuietDropCounter(settings.name)  # the bytes are tried as text and as frames, and one must fail
    as_text = LineSplitter(drops)
    as_frames = Splitter(b"\0", frames.MAX_ENCODED, drops)
    for line in as_text.feed(port.read()):  # from before we listened, so it would inflate the rates
        survey.add_header(line_syntax.decode(line))
    mid_line = True
    replies: list[list[tuple[bytes, float]]] = []
    query_s = clock.monotonic() + boot_s
    end_s = query_s + duration_s
    while (now_s := clock.monotonic()) < end_s:
        if settings.query is not None and now_s >= query_s:
            port.write((settings.query + settings.newline).encode())
            query_s = now_s + QUERY_EVERY_S
            replies.append([])
        select.select([port], [], [], min(end_s - now_s, QUERY_EVERY_S / 5))
        data, now_s = port.read(), clock.monotonic()
        survey.size += len(data)
        for frame in as_frames.feed(data):
            survey.add_frame(frame, now_s)
        for line in [] if survey.framed else as_text.feed(data):
            if replies:
                is_echo = line_syntax.decode(line) == settings.query
                replies[-1] += [] if is_echo else [(line, now_s)]
            elif mid_line:
                survey.add_header(line_syntax.decode(line))
            else:
                survey.add_text(None, line, now_s)
            mid_line = False
    survey.add_replies(replies)
    return survey


def listen_to_broker(settings: BrokerSettings, topics: str, duration_s: float) -> Survey:
    """Listen to the topic filter `topics` for `duration_s`. Raises `InputError` if the broker fails."""
    survey = Survey()

    def on_message(topic: str, payload: bytes, retained: bool) -> None:
        survey.size += len(payload)
        if len(payload) <= MAX_PAYLOAD_BYTES and topic.isprintable() and not topic.startswith(OWNER_TOPICS):
            time_s = None if retained else clock.monotonic()
            survey.add_text(topic, line_syntax.without_terminator(payload), time_s)

    try:
        with contextlib.closing(Subscription(Broker(settings), [topics], on_message)) as subscription:
            subscription.listen(duration_s)
    except LinkDown as fault:
        raise InputError(str(fault)) from fault
    return survey

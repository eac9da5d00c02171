"""Turns the messages on one MQTT topic into readings."""

import logging
import math

from shred_bridge.codecs.stream import Throttle
from shred_bridge.codecs.text.decoder import TextDecoder
from shred_bridge.codecs.text.line_syntax import without_terminator
from shred_bridge.links.base import LinkContext
from shred_bridge.links.mqtt.retained import RetainedHistory

MAX_PAYLOAD_BYTES = 1 << 16

log = logging.getLogger(__name__)


class TopicReader:
    """Decodes the payloads of one topic, and delivers the values of the sensors on it."""

    def __init__(self, topic: str, context: LinkContext) -> None:
        sensors = [sensor for sensor in context.sensors if sensor.topic == topic]
        self._context = context
        self._topic = topic
        self.decoder = TextDecoder(sensors, context.drops, never_cut=True)
        self._throttle = Throttle(2 * len(sensors), context.drops)
        self._set_points = {sensor.name for sensor in sensors if sensor.hold}
        self.retained = RetainedHistory()  # kept only where there is a set point
        # Where the payload is one sensor's value, a word such as "unavailable" reports it missing.
        is_bare = len(sensors) == 1 and not (sensors[0].field or sensors[0].address)
        self._missing_report = {sensors[0].name: math.nan} if is_bare else {}

    def receive(self, payload: bytes, retained: bool) -> None:
        payload = without_terminator(payload)
        if len(payload) > MAX_PAYLOAD_BYTES:
            self._context.drops.add(
                "too long", f"a payload of over {MAX_PAYLOAD_BYTES} bytes on {self._topic}"
            )
        elif retained:  # its age is unknown, so only a set point may use it
            if self._set_points:
                self._read_retained(payload)
        else:
            if self._set_points:
                self.retained.add_live(payload)
            self._read([payload] if self._context.lockstep else self._throttle.admit([payload]))

    def release_held(self) -> None:
        if self._throttle.held:
            self._read(self._throttle.release())

    def _read_retained(self, payload: bytes) -> None:
        is_first = self.retained.empty
        if self.retained.add_retained(payload):
            report = self.decoder.read(payload)
            set_points = {name: report[name] for name in self._set_points & report.keys()}
            self._context.deliver(set_points)
            for name, value in ({} if is_first else set_points).items():
                log.warning("%s: is now %g, which was retained while the link was down.", name, value)

    def _read(self, payloads: list[bytes]) -> None:
        for payload in payloads:
            report = self.decoder.read(payload) if payload else {}
            self._context.deliver(
                report or ({} if payload.lstrip().startswith(b"{") else self._missing_report)
            )

"""Readings, commands and the status over one MQTT broker, with paho driven from the pump's thread."""

import math
import select
import socket
import ssl
import time
from typing import Any

from paho.mqtt.client import Client, MQTTMessage, MQTTMessageInfo
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from shred_bridge.codecs.commands import Commands, payload_encoder
from shred_bridge.codecs.stream import Throttle
from shred_bridge.codecs.text.decoder import TextDecoder
from shred_bridge.links.base import LinkContext, LinkDown
from shred_bridge.links.mqtt.connect import OFFLINE, PROBE, Broker
from shred_bridge.links.mqtt.settings import BrokerSettings
from shred_bridge.links.socket_options import discard_unsent_on_close
from shred_common.errors import InputError

MAX_PAYLOAD = 1 << 16
KEEPALIVE_S = 2
LOCKSTEP_KEEPALIVE_S = 60
TEND_S = 0.25
PACKETS_A_TURN = 64
MAX_BACKLOG_S = 1.0
MAX_ANSWER_S = 0.5


class Topic:
    """The sensors that share one topic."""

    def __init__(self, topic: str, duty: LinkContext) -> None:
        sensors = [sensor for sensor in duty.sensors if sensor.topic == topic]
        self._duty = duty
        self._topic = topic
        self._channels = TextDecoder(sensors, duty.drops, whole=True)
        self._throttle = Throttle(2 * len(sensors), duty.drops)
        self._held = {sensor.name for sensor in sensors if sensor.hold}
        # Where the payload is one sensor's value, a word such as "unavailable" reports it missing.
        self._silence = {sensors[0].name: math.nan} if len(sensors) == 1 and not sensors[0].field else {}

    def receive(self, payload: bytes, retained: bool) -> None:
        if len(payload) > MAX_PAYLOAD:
            self._duty.drops.add("too long", f"a payload of over {MAX_PAYLOAD} bytes on {self._topic}")
        elif retained:  # of unknown age, so good for a set point and for nothing else
            if self._held:
                report = self._channels.read(payload)
                self._duty.deliver({name: report[name] for name in self._held & report.keys()})
        else:
            self._read([payload] if self._duty.lockstep else self._throttle.admit([payload]))

    def catch_up(self) -> None:
        self._read(self._throttle.release())

    def _read(self, payloads: list[bytes]) -> None:
        for payload in payloads:
            report = self._channels.read(payload) if payload else {}
            self._duty.deliver(report or ({} if payload.lstrip().startswith(b"{") else self._silence))


class MqttLink:
    _client: Client
    _socket: socket.socket

    def __init__(self, settings: BrokerSettings, duty: LinkContext) -> None:
        self.name = settings.name
        self.ready = False
        self.due_s = 0.0
        self._broker = Broker(settings)
        self._duty = duty
        self._topics = {s.topic: Topic(s.topic, duty) for s in duty.sensors if s.topic}
        self._outlets = []
        for actuator in duty.actuators:
            try:
                encoder = payload_encoder(actuator, duty.widths[actuator.name])
            except InputError as error:
                raise InputError(f'actuator "{actuator.name}": {error}') from None
            self._outlets.append((actuator.name, actuator.topic or "", encoder))
        self._status = settings.status if duty.in_control else ""
        self._mode: str | None = None
        self._announced: str | None = None
        self._waiting: Commands | None = None
        self._farewell: MQTTMessageInfo | None = None
        self._fault: LinkDown | None = None
        self._behind_since_s = self._asked_s = math.inf

    @property
    def blocked(self) -> bool:
        return self._client.want_write()

    def open(self) -> None:
        self.ready, self.due_s = False, 0.0
        self._behind_since_s = self._asked_s = math.inf
        self._announced = self._waiting = self._fault = None
        client = self._broker.connect(
            LOCKSTEP_KEEPALIVE_S if self._duty.lockstep else KEEPALIVE_S, self._status
        )
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_unsubscribe = self._on_answer
        client.on_message = self._on_message
        connection = client.socket()
        assert isinstance(connection, socket.socket)
        self._client, self._socket = client, connection

    def fileno(self) -> int:
        return self._socket.fileno()

    def service(self) -> None:
        drained = self._read()
        now_s = time.monotonic()
        if now_s >= self.due_s:
            self._tend(now_s)
            self.due_s = now_s + TEND_S
        if self.blocked:
            self._client.loop_write()
        if self._waiting is not None and not self._congested():
            self.send(self._waiting)
        if self.ready and self._status and self._announced != self._mode:
            self._client.publish(self._status, self._mode, retain=True)
            self._announced = self._mode
        self._check()
        if drained or self._duty.lockstep:
            self._behind_since_s = math.inf
        else:
            self._fall_behind(now_s)
        if not drained:
            self.due_s = 0.0  # TLS may hold bytes that select cannot see

    def tick(self) -> None:
        for topic in self._topics.values():
            topic.catch_up()

    def send(self, commands: Commands) -> None:
        """QoS 0 and not retained, so that neither paho nor the broker keeps a command for later."""
        if self._congested() and not self._duty.lockstep:
            self._duty.drops.counts["unsent"] += self._waiting is not None
            self._waiting = {name: values.copy() for name, values in commands.items()}
            return
        self._waiting = None
        for name, topic, encode in self._outlets:
            self._client.publish(topic, encode(commands[name]))
        self._check()

    def announce(self, mode: str) -> None:
        self._mode, self.due_s = mode, 0.0

    def finish(self) -> bool:
        """The broker's receipt for the last status shows that it has the commands before it too."""
        if not self.ready:
            return True
        if self._waiting is not None or self.blocked:
            return False
        if self._status and self._farewell is None:
            self._mode = self._announced = OFFLINE
            self._farewell = self._client.publish(self._status, OFFLINE, qos=1, retain=True)
            self._check()
        if self._farewell is not None and not self._farewell.is_published():
            return False
        discard_unsent_on_close(self._socket, False)
        return True

    def close(self) -> None:
        if self._farewell is not None or not self._status:  # otherwise, let the last will speak
            self._client.disconnect()
        self._socket.close()

    def _read(self) -> bool:
        """paho reads one packet a call. Returns whether that emptied the socket."""
        for _ in range(PACKETS_A_TURN):
            self._check(self._client.loop_read())
            decrypted = isinstance(self._socket, ssl.SSLSocket) and self._socket.pending()
            if not decrypted and not select.select([self._socket], [], [], 0)[0]:
                if len(self._topics) > 1 and hasattr(socket, "TCP_QUICKACK"):
                    # A broker that uses Nagle's algorithm holds the next topic until we acknowledge this.
                    self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
                return True
        return False

    def _tend(self, now_s: float) -> None:
        self._client.loop_misc()
        self.tick()
        if self.ready and self._outlets and not self._duty.lockstep and self._asked_s == math.inf:
            # Only for its answer. A stalled broker's system takes our bytes, and it sends them on late.
            self._client.unsubscribe(PROBE)
            self._asked_s = now_s

    def _congested(self) -> bool:
        return self.blocked or time.monotonic() - self._asked_s > MAX_ANSWER_S

    def _fall_behind(self, now_s: float) -> None:
        """A backlog that lasts means that every reading is old. Only a new connection sheds it."""
        self._behind_since_s = min(self._behind_since_s, now_s)
        if now_s - self._behind_since_s > MAX_BACKLOG_S:
            raise LinkDown("messages arrive faster than they can be read. Slow the sender down.")

    def _check(self, code: MQTTErrorCode | None = None) -> None:
        if self._fault:
            raise self._fault
        if self._client.socket() is None:
            raise (
                LinkDown(f"lost the broker at {self._broker.url}.")
                if self.ready
                else self._broker.hung_up(code)
            )

    def _on_connect(self, client: Client, _: Any, flags: Any, reason: ReasonCode, properties: Any) -> None:
        if reason.is_failure:
            self._fault = self._broker.refusal(reason)
        elif self._topics:
            client.subscribe([(topic, 0) for topic in self._topics])
        else:
            self.ready = True

    def _on_subscribe(
        self, client: Client, _: Any, mid: int, reasons: list[ReasonCode], properties: Any
    ) -> None:
        refused = [topic for topic, reason in zip(self._topics, reasons, strict=False) if reason.is_failure]
        if refused:
            self._fault = self._broker.forbidden(refused[0])
        self.ready = not refused

    def _on_answer(self, *_: Any) -> None:
        self._asked_s = math.inf

    def _on_message(self, client: Client, _: Any, message: MQTTMessage) -> None:
        if topic := self._topics.get(message.topic):
            topic.receive(bytes(message.payload), message.retain)

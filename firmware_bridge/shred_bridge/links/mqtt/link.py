"""The MQTT link: readings, commands and the controller's status over one broker."""

import logging
import math
import select
import socket
import ssl
from collections.abc import Callable
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from shred_bridge.channels import ActuatorFault
from shred_bridge.codecs.commands import Commands, payload_encoder
from shred_bridge.links.base import LinkContext, LinkDown, LinkRefused
from shred_bridge.links.mqtt.acl import AclCheck
from shred_bridge.links.mqtt.connect import OFFLINE, PROBE_TOPIC, Broker
from shred_bridge.links.mqtt.ownership import Ownership
from shred_bridge.links.mqtt.settings import BrokerSettings
from shred_bridge.links.mqtt.topic_reader import TopicReader
from shred_bridge.links.socket_options import discard_unsent_on_close
from shred_common import clock
from shred_common.errors import InputError

KEEPALIVE_S = 2
LOCKSTEP_KEEPALIVE_S = 60
HOUSEKEEPING_S = 0.25
MAX_PACKETS_PER_READ = 64
MAX_BACKLOG_S = 1.0  # how long input may stay unread before we reconnect
MAX_ANSWER_S = 0.5  # a broker that takes longer to answer a probe counts as congested

log = logging.getLogger(__name__)


class MqttLink:
    """A `Link` to a broker. It drives paho itself, so paho has no thread and a reading needs no hand-off.

    It is ready once the broker has accepted the login and every subscription, and no other controller has
    its actuators.
    """

    _client: Client
    _socket: socket.socket

    def __init__(self, settings: BrokerSettings, context: LinkContext) -> None:
        self.name = settings.name
        self.due_s = 0.0
        self._broker = Broker(settings if context.in_control or context.actuators else settings.secondary())
        self._context = context
        self._topics = {s.topic: TopicReader(s.topic, context) for s in context.sensors if s.topic}
        self._outputs = []
        for actuator in context.actuators:
            try:
                encoder = payload_encoder(actuator, context.widths[actuator.name])
            except InputError as error:
                raise InputError(f'actuator "{actuator.name}": {error}') from None
            self._outputs.append((actuator.name, actuator.topic or "", encoder))
        self._status = settings.status if context.in_control else ""
        # Whoever only comes to send safe values sends them wherever the ACL allows.
        checked = [topic for _, topic, _ in self._outputs] if context.in_control else []
        self._acl = AclCheck(self._broker, checked, self._status)
        self._mode: str | None = None
        self._announced: str | None = None
        self._pending: Commands | None = None  # the newest commands, while the broker is congested
        claimed = context.actuators if context.in_control else []
        self._ownership = Ownership(self.name, claimed, self._after_round_trip)
        self._round_trips: dict[int | None, Callable[[], None]] = {}  # by message id
        self._subscription: int | None = None  # the message id of the one for the sensors
        self._subscribed = self._leaving = self._left = False
        self._failure: LinkDown | None = None
        self._behind_since_s = self._probed_s = math.inf

    @property
    def ready(self) -> bool:
        return self._subscribed and (self._ownership.held or self._leaving)

    @property
    def fault(self) -> ActuatorFault | None:
        return None if self._pending is None else "behind"

    @property
    def blocked(self) -> bool:
        return self._client.want_write()

    def open(self) -> None:
        self.due_s = 0.0
        self._subscribed = self._leaving = self._left = False
        self._round_trips.clear()
        self._behind_since_s = self._probed_s = math.inf
        self._announced = self._pending = self._subscription = self._failure = None
        self._ownership.reset(allowed=self._acl.run(optional=self._ownership.topics[:1]))
        client = self._broker.connect(
            LOCKSTEP_KEEPALIVE_S if self._context.lockstep else KEEPALIVE_S, self._status
        )
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_unsubscribe = self._on_unsubscribe
        client.on_message = self._on_message
        connection = client.socket()
        assert isinstance(connection, socket.socket)
        self._client, self._socket = client, connection

    def fileno(self) -> int:
        return self._socket.fileno()

    def service(self) -> None:
        drained = self._read()
        now_s = clock.monotonic()
        if now_s >= self.due_s:
            self._housekeeping(now_s)
            self.due_s = now_s + HOUSEKEEPING_S
        if drained:
            self._ownership.check(now_s)
        if self.blocked:
            self._client.loop_write()
        if self._pending is not None and self.ready and not self._congested():
            self.send(self._pending)
        if self.ready and self._status and not self._leaving and self._announced != self._mode:
            self._client.publish(self._status, self._mode, retain=True)
            self._announced = self._mode
        self._raise_if_down()
        if drained or self._context.lockstep:
            self._behind_since_s = math.inf
        else:
            self._note_backlog(now_s)
        if not drained:
            self.due_s = 0.0  # TLS may hold bytes that select cannot see

    def tick(self) -> None:
        for topic in self._topics.values():
            topic.release_held()

    def send(self, commands: Commands) -> None:
        """Publish at QoS 0 and unretained, so that neither paho nor the broker keeps a command for later."""
        if self._congested() and not self._context.lockstep:
            self._context.drops.counts["unsent"] += self._pending is not None
            self._pending = {name: values.copy() for name, values in commands.items()}
            return
        self._pending = None
        for name, topic, encode in self._outputs:
            self._client.publish(topic, encode(commands[name]))
        if not self._context.lockstep and clock.monotonic() + self._context.period_s > self.due_s:
            self.due_s = 0.0  # do the housekeeping now, so that it neither wakes us nor delays a tick
        self._raise_if_down()

    def warm_cache(self, commands: Commands) -> None:
        for topic in self._topics.values():
            topic.decoder.warm_cache()
        for name, _, encode in self._outputs:
            encode(commands[name])

    def announce(self, mode: str) -> None:
        self._mode, self.due_s = mode, 0.0

    def finish(self) -> bool:
        """Give up the actuators, publish `offline`, and wait until the broker confirms that it has it all."""
        if not self.ready or self._left:
            return True
        if self._pending is None and not self._leaving:
            self._leaving = True
            self._ownership.release()
            if self._status:
                self._client.publish(self._status, OFFLINE, qos=1, retain=True)
            self._after_round_trip(self._on_left)
            self._raise_if_down()
        return False

    def close(self) -> None:
        # Otherwise the last will says `offline`, which is untrue if another controller has the rig.
        if self._left or self._ownership.contested or not self._status:
            self._client.disconnect()
        self._socket.close()

    def _read(self) -> bool:
        """Read waiting packets, of which paho takes one a call. Return whether that emptied the socket."""
        for _ in range(MAX_PACKETS_PER_READ):
            self._raise_if_down(self._client.loop_read())
            decrypted = isinstance(self._socket, ssl.SSLSocket) and self._socket.pending()
            if not decrypted and not select.select([self._socket], [], [], 0)[0]:
                if len(self._topics) > 1 and hasattr(socket, "TCP_QUICKACK"):
                    # A broker that uses Nagle's algorithm holds the next topic until we acknowledge this.
                    self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
                return True
        return False

    def _housekeeping(self, now_s: float) -> None:
        """Keep the connection alive, release throttled payloads, and ask the broker what it must tell."""
        self._client.loop_misc()
        self.tick()
        for topic, reader in self._topics.items():
            if reader.retained.outdated:
                reader.retained.outdated = False
                self._client.subscribe(topic)
        if self.ready and self._outputs and not self._context.lockstep and self._probed_s == math.inf:
            # A stalled broker's TCP stack still accepts commands, and the broker would pass them on late.
            # Only an answer shows that it is reading.
            self._after_round_trip(self._on_probe_answer)
            self._probed_s = now_s

    def _after_round_trip(self, then: Callable[[], None]) -> None:
        """Call `then` once the broker has dealt with all that was sent before, on this connection."""
        _, message_id = self._client.unsubscribe(PROBE_TOPIC)
        self._round_trips[message_id] = then

    def _congested(self) -> bool:
        return self.blocked or clock.monotonic() - self._probed_s > MAX_ANSWER_S

    def _note_backlog(self, now_s: float) -> None:
        """Fail if a backlog lasts: every reading is then old, and only a new connection discards them."""
        self._behind_since_s = min(self._behind_since_s, now_s)
        if now_s - self._behind_since_s > MAX_BACKLOG_S:
            raise LinkDown("messages arrive faster than they can be read. Slow the sender down.")

    def _raise_if_down(self, code: MQTTErrorCode | None = None) -> None:
        if self._failure:
            raise self._failure
        if self._ownership.rival:
            raise LinkRefused(
                f"another controller, {self._ownership.rival}, is driving these actuators. Stop it first."
            )
        if self._client.socket() is None:
            if self._ownership.contested and self._broker.chosen_id:  # it has reconnected, and evicted us
                raise LinkRefused(
                    "another controller with our client_id is driving these actuators. Stop it."
                )
            raise (
                LinkDown(f"lost the broker at {self._broker.url}.")
                if self._subscribed
                else self._broker.hung_up(code)
            )

    def _on_connect(self, client: Client, _: Any, flags: Any, reason: ReasonCode, properties: Any) -> None:
        if reason.is_failure:
            self._failure = self._broker.refusal(reason)
            return
        if self._topics:
            _, self._subscription = client.subscribe([(topic, 0) for topic in self._topics])
        self._subscribed = not self._topics
        self._ownership.acquire(client, also_watch=[self._status] if self._status else [])

    def _on_subscribe(
        self, client: Client, _: Any, mid: int, reasons: list[ReasonCode], properties: Any
    ) -> None:
        if mid != self._subscription:
            return
        refused = [topic for topic, reason in zip(self._topics, reasons, strict=False) if reason.is_failure]
        if refused:
            self._failure = self._broker.forbidden(refused[0])
        self._subscribed, self._subscription = not refused, None

    def _on_unsubscribe(self, client: Client, _: Any, mid: int, *details: Any) -> None:
        if then := self._round_trips.pop(mid, None):
            then()

    def _on_probe_answer(self) -> None:
        self._probed_s = math.inf

    def _on_left(self) -> None:
        self._left = True
        discard_unsent_on_close(self._socket, False)

    def _on_message(self, client: Client, _: Any, message: MQTTMessage) -> None:
        payload = bytes(message.payload)
        if reader := self._topics.get(message.topic):
            reader.receive(payload, message.retain)
        elif message.topic != self._status:
            self._ownership.receive(message.topic, payload, message.retain)
        elif payload == OFFLINE.encode() and not message.retain:  # a predecessor's last will, come late
            self._announced = None

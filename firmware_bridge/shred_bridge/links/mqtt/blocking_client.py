"""Blocking MQTT clients for threads other than the control loop. Each has a connection of its own."""

import contextlib
import socket
from collections.abc import Callable, Sequence
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import MQTTErrorCode, MQTTProtocolVersion
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from shred_bridge.links.base import LinkDown
from shred_bridge.links.mqtt.connect import PROBE_TOPIC, Broker
from shred_bridge.links.socket_options import set_background_priority
from shred_common import clock
from shred_common.errors import InputError

KEEPALIVE_S = 10
TIMEOUT_S = 20.0


class BlockingClient:
    """A connection that is made on construction. That, and every method but `close`, may raise `LinkDown`.

    If the connection is lost, the broker clears the retained message on `retained_topic`.
    """

    def __init__(self, broker: Broker, retained_topic: str = "", mqtt_5: bool = False) -> None:
        self._broker, self._accepted = broker, False
        self._answers: list[Any] = []
        protocol = MQTTProtocolVersion.MQTTv5 if mqtt_5 else MQTTProtocolVersion.MQTTv311
        self._client = client = broker.connect(KEEPALIVE_S, retained_topic, "", protocol=protocol)
        client.on_connect = lambda _, __, flags, reason, properties: self._answers.append(reason)
        client.on_subscribe = client.on_unsubscribe = lambda _, __, mid, reasons, properties: (
            self._answers.append(reasons)
        )
        if (reason := self._await_answer()).is_failure:
            self.close()
            raise broker.refusal(reason)
        self._accepted = True

    def close(self) -> None:
        connection = self._client.socket()
        self._client.disconnect()
        if connection:
            connection.close()

    def _await_answer(self) -> Any:
        """Wait for the broker's next CONNACK, SUBACK or UNSUBACK, and return its reason codes."""
        give_up_s = clock.monotonic() + TIMEOUT_S
        while not self._answers:
            if clock.monotonic() > give_up_s:
                raise LinkDown(f"{self._broker.url} does not answer. See the broker's log.")
            self._run_network(1.0)
        self._answered_s = clock.monotonic()
        return self._answers.pop()

    def _run_network(self, timeout_s: float) -> None:
        code = self._client.loop(timeout_s) if self._client.socket() else MQTTErrorCode.MQTT_ERR_CONN_LOST
        if code and not self._answers:
            lost = LinkDown(f"lost the broker at {self._broker.url}.")
            raise lost if self._accepted else self._broker.hung_up(code)


class BlockingPublisher(BlockingClient):
    """A client that publishes as background traffic, and never faster than the broker reads."""

    def __init__(self, broker: Broker, retained_topic: str = "") -> None:
        super().__init__(broker, retained_topic)
        if isinstance(connection := self._client.socket(), socket.socket):
            set_background_priority(connection)

    def publish(self, messages: Sequence[tuple[str, bytes]], retain: bool, trust_s: float) -> None:
        """Publish (topic, payload) pairs at QoS 0, then wait until the broker has read them.

        The wait keeps messages from piling up. It is skipped if the broker answered within `trust_s`.
        """
        failed = [self._client.publish(topic, payload, retain=retain).rc for topic, payload in messages]
        if any(failed) or self._client.want_write() or clock.monotonic() - self._answered_s >= trust_s:
            self._client.unsubscribe(PROBE_TOPIC)
            self._await_answer()


class Subscription(BlockingClient):
    """A client that only listens. It calls `on_message(topic, payload, retained)` from `listen`.

    With `mqtt_5`, a message counts as retained whenever its sender asked for that. MQTT 3.1.1 says so only
    of one that was sent before the subscription.

    Attributes:
        refused: The filters that the broker refused. If it refuses all, that raises `LinkRefused`.
    """

    def __init__(
        self,
        broker: Broker,
        filters: Sequence[str],
        on_message: Callable[[str, bytes, bool], None],
        mqtt_5: bool = False,
    ) -> None:
        super().__init__(broker, mqtt_5=mqtt_5)
        self._callback, self._client.on_message = on_message, self._on_message
        try:
            options: Any = SubscribeOptions(retainAsPublished=True) if mqtt_5 else 0
            self._client.subscribe([(each, options) for each in filters])
        except ValueError:
            self.close()
            raise InputError(
                f'"{filters[0]}" is not a topic filter. Write one such as lab/# or +/state.'
            ) from None
        reasons: list[ReasonCode] = self._await_answer()
        self.refused = [each for each, reason in zip(filters, reasons, strict=False) if reason.is_failure]
        if len(self.refused) == len(filters):
            self.close()
            raise broker.forbidden(filters[0])

    def listen(self, duration_s: float) -> None:
        end_s = clock.monotonic() + duration_s
        while (left_s := end_s - clock.monotonic()) > 0:
            self._run_network(min(left_s, 1.0))

    def _on_message(self, client: Client, _: Any, message: MQTTMessage) -> None:
        topic = ""
        with contextlib.suppress(UnicodeDecodeError):  # paho decodes a topic only when asked for it
            topic = message.topic
        if topic:
            self._callback(topic, bytes(message.payload), message.retain)

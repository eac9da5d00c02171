"""Ask a broker whether its access control list (ACL) lets us publish, without anything being delivered.

A broker drops a forbidden message in silence, unless it comes over MQTT 5 at QoS 1 or 2. A trial message must
not reach an actuator, though. Mosquitto answers a QoS 2 message with its verdict (PUBREC), and passes it on
only once the sender releases it (PUBREL), which we never do. Other brokers may pass it on at once, so they
are not asked.
"""

import contextlib
import logging
import socket
import struct
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from paho.mqtt.enums import MQTTProtocolVersion

from shred_bridge.links.base import LinkRefused
from shred_bridge.links.mqtt.connect import Broker
from shred_bridge.links.socket_options import discard_unsent_on_close
from shred_common import clock

TIMEOUT_S = 3
MOSQUITTO_ID_PREFIX = "auto-"  # of the id that it assigns to a client with none
PUBLISH_QOS_2, PUBREC, NOT_AUTHORISED = 0x34, 0x50, 0x87

log = logging.getLogger(__name__)


class AclCheck:
    """The check that a link makes before each connection: may it publish its commands and its status?"""

    def __init__(self, broker: Broker, command_topics: Iterable[str], status_topic: str) -> None:
        self._broker, self._commands, self._status = broker, set(command_topics), status_topic
        self._passed = False
        self._logged: list[str] = []

    def run(self, optional: Sequence[str] = ()) -> bool:
        """Raise `LinkRefused` if commands would be dropped, and `LinkDown` if the broker is unreachable.

        Once commands may have flowed, the link is kept while it can still get a safe value to some actuator.
        Returns False if one of the `optional` topics is denied.
        """
        topics = filter(None, [*sorted(self._commands), self._status, *optional])
        all_denied = denied_topics(self._broker, topics) or []
        denied = [topic for topic in all_denied if topic not in optional]
        lost = self._commands.intersection(denied)
        problem = (
            f"{self._broker.url} drops what we publish on {', '.join(denied)}. Allow writing in its ACL."
        )
        if lost and (not self._passed or lost == self._commands):
            raise LinkRefused(problem)
        if denied and denied != self._logged:
            log.warning(problem)
        self._passed, self._logged = True, denied
        return denied == all_denied


def denied_topics(broker: Broker, topics: Iterable[str]) -> list[str] | None:
    """Return the topics on which `broker` would drop our messages, or None if it cannot safely be asked.

    Raises:
        LinkDown: The broker cannot be reached.
    """
    left, denied = deque(dict.fromkeys(topics)), []
    try:
        if left and broker.chosen_id:  # an ACL may depend on it, but only a client with none is assigned one
            with _connection(broker, ""):
                pass
        while left:
            with _connection(broker, broker.chosen_id) as (connection, most_unreleased):
                for packet_id in range(1, min(most_unreleased, len(left)) + 1):
                    if not _may_publish(connection, topic := left.popleft(), packet_id):
                        denied.append(topic)
                        break  # Mosquitto may hang up after a refusal
    except OSError:
        return None
    return denied


@contextlib.contextmanager
def _connection(broker: Broker, client_id: str) -> Iterator[tuple[socket.socket, int]]:
    """Log in over MQTT 5, and yield the socket and how many messages may await release.

    Raises:
        OSError: The broker refuses, has no QoS 2, or does not assign an id as Mosquitto does.
    """
    answers: list[tuple[Any, Any]] = []
    client = broker.connect(TIMEOUT_S, protocol=MQTTProtocolVersion.MQTTv5, client_id=client_id)
    client.on_connect = lambda _, __, flags, reason, properties: answers.append((reason, properties))
    connection = client.socket()
    assert isinstance(connection, socket.socket)
    discard_unsent_on_close(connection, False)
    with connection:
        give_up_s = clock.monotonic() + TIMEOUT_S
        while not answers and client.socket() and clock.monotonic() < give_up_s:
            with contextlib.suppress(KeyError, ValueError, struct.error):  # paho, on an MQTT 3 answer
                client.loop(TIMEOUT_S)
        if not answers or answers[0][0].is_failure:
            raise ConnectionRefusedError
        properties = answers[0][1]
        assigned_id = getattr(properties, "AssignedClientIdentifier", "")
        connection.settimeout(TIMEOUT_S)
        try:
            if not (client_id or assigned_id.startswith(MOSQUITTO_ID_PREFIX)):
                raise ConnectionRefusedError
            if getattr(properties, "MaximumQoS", 2) < 2:
                raise ConnectionRefusedError
            yield connection, getattr(properties, "ReceiveMaximum", 0xFFFF)
        finally:
            client.disconnect()  # the session ends, and the unreleased messages with it


def _may_publish(connection: socket.socket, topic: str, packet_id: int) -> bool:
    """Ask about one topic. The packet is our own, since paho would go on to release the message."""
    connection.sendall(_publish_packet(topic, packet_id))
    with connection.makefile("rb") as answer:
        header = answer.read(2)
        if len(header) < 2 or header[0] != PUBREC or header[1] > 127:
            raise ConnectionAbortedError
        body = answer.read(header[1])  # the packet's id, and a reason code unless that is success
    return body[2:3] != bytes([NOT_AUTHORISED])


def _publish_packet(topic: str, packet_id: int) -> bytes:
    """Return an MQTT 5 PUBLISH at QoS 2, with no properties and no payload."""
    name = topic.encode()
    body = struct.pack(f">H{len(name)}sHB", len(name), name, packet_id, 0)
    header, size = [PUBLISH_QOS_2], len(body)
    while size > 127:  # seven bits at a time, lowest first
        header.append(size & 127 | 128)
        size >>= 7
    return bytes([*header, size]) + body

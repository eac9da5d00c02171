"""Keeps two controllers from driving the same actuators through one broker.

Each actuator has an owner topic, on which the controller that drives it retains `claim NAME`. A newcomer that
finds another's claim publishes `ask NAME`. If `answer NAME` comes back, it is refused. If not, the owner has
died, and the newcomer publishes its own claim. The broker puts claims in one order for everybody, and
whoever sees a claim after its own gives way.
"""

import logging
import math
import os
import socket
import zlib
from collections.abc import Callable, Iterable, Sequence

from paho.mqtt.client import Client

from shred_bridge.channels import Actuator
from shred_bridge.drop_counter import excerpt
from shred_common import clock

OWNER_TOPICS = "shred-edge/owner/"
ANSWER_S = 1.0  # a controller that is alive reads its links at least every 0.4 s
MAX_HANG_UPS = 3  # in a row. Some brokers hang up on a client that uses a topic which it may not

log = logging.getLogger(__name__)


class Ownership:
    """One link's claim to its actuators, made afresh on each connection.

    Args:
        link: The link's name, for the log.
        actuators: Those to claim. With none, `held` is true at once.
        after_round_trip: Calls a function once the broker has dealt with all that was sent before.

    Attributes:
        topics: The owner topics.
        held: Commands may be sent.
        rival: The name of another controller that is alive and has the actuators, or "".
    """

    _client: Client

    def __init__(
        self, link: str, actuators: Sequence[Actuator], after_round_trip: Callable[[Callable[[], None]], None]
    ) -> None:
        self._link, self._after_round_trip = link, after_round_trip
        self.topics = list(dict.fromkeys(map(owner_topic, actuators)))
        self._name = f"{os.getpid()}@{socket.gethostname()}/{os.urandom(4).hex()}".encode()
        self._hang_ups, self._warned = 0, False
        self.reset()

    @property
    def contested(self) -> bool:
        """Whether another controller has the actuators, or may have."""
        return bool(self.rival or self._foreign)

    def reset(self, allowed: bool = True) -> None:
        """Forget what the last connection showed. Unless the topics are `allowed`, no claim will be made."""
        self.held, self.rival = False, ""
        self._allowed, self._claimed = allowed, False
        self._foreign: set[str] = set()  # topics that held another's claim when we subscribed
        self._unechoed: set[str] = set()  # topics on which our claim has not come back yet
        self._claim_s = self._echo_s = math.inf

    def acquire(self, client: Client, also_watch: Sequence[str]) -> None:
        """Begin on a new connection. `also_watch` are more topics to read, if the broker allows it."""
        self._client = client
        tolerated = self._hang_ups < MAX_HANG_UPS
        self._allowed &= tolerated
        self._hang_ups += 1
        if self.topics and not self._allowed:
            self._warn_unguarded()
        watched = [*(self.topics if self._allowed else []), *(also_watch if tolerated else [])]
        if watched:
            client.subscribe([(topic, 0) for topic in watched])
        self._after_round_trip(self._ask_or_claim if self._allowed else self._hold)

    def receive(self, topic: str, payload: bytes, retained: bool) -> None:
        """Take a message from any topic."""
        verb, _, name = payload.partition(b" ")
        if topic not in self.topics:
            return
        if name == self._name:
            if verb == b"claim" and not retained:
                self._unechoed.discard(topic)
        elif retained:
            if verb == b"claim" and not self._claimed:
                self._foreign.add(topic)
        elif verb == b"ask" and self._claimed:
            self._publish(b"answer", [topic])
        elif (verb == b"claim" and topic not in self._unechoed) or (verb == b"answer" and not self._claimed):
            self.held, self._claimed, self.rival = False, False, excerpt(name)
        elif not payload and self.held:  # cleared by a predecessor that did not know of us
            self._publish(b"claim", [topic])

    def check(self, now_s: float) -> None:
        """Act on an answer that has not come. Call it only once all input has been read."""
        if now_s >= self._claim_s and not self.rival:
            self._claim()
        if now_s >= self._echo_s and self._unechoed:
            self._warn_unguarded()

    def release(self) -> None:
        """Withdraw the claim, so that the next controller need not wait for an answer."""
        if self._claimed:
            for topic in self.topics:
                self._client.publish(topic, b"", retain=True)
        self.held = self._claimed = False

    def _ask_or_claim(self) -> None:
        if self._foreign:
            self._publish(b"ask", self._foreign)
            self._after_round_trip(self._await_answer)
        elif not self.rival:
            self._claim()

    def _await_answer(self) -> None:
        self._hang_ups, self._claim_s = 0, clock.monotonic() + ANSWER_S

    def _claim(self) -> None:
        self._claimed, self._claim_s, self._foreign = True, math.inf, set()
        self._publish(b"claim", self.topics)
        self._after_round_trip(self._hold)

    def _hold(self) -> None:
        self.held, self._hang_ups, self._echo_s = not self.rival, 0, clock.monotonic() + ANSWER_S

    def _publish(self, verb: bytes, topics: Iterable[str]) -> None:
        for topic in topics:
            self._client.publish(topic, verb + b" " + self._name, retain=verb == b"claim")
            if verb == b"claim":
                self._unechoed.add(topic)

    def _warn_unguarded(self) -> None:
        if not self._warned:
            self._warned = True
            message = (
                "%s: the broker does not pass messages on %s#, so a second controller would go unnoticed. "
                "Let this user read and write those topics."
            )
            log.warning(message, self._link, OWNER_TOPICS)


def owner_topic(actuator: Actuator) -> str:
    """Actuators that share a topic are told apart by their templates, as they are within one rig file."""
    suffix = f"/{zlib.crc32(actuator.template.encode()):08x}" if actuator.template else ""
    return f"{OWNER_TOPICS}{actuator.topic}{suffix}"

"""Publish what control does not depend on, such as estimates and telemetry, on a best-effort basis."""

import logging
import math
from collections.abc import Sequence

from shred_bridge.links.base import LinkDown
from shred_bridge.links.mqtt.blocking_client import BlockingPublisher
from shred_bridge.links.mqtt.connect import Broker
from shred_bridge.links.mqtt.settings import BrokerSettings
from shred_common import clock

RETRY_S = 1.0
REPEAT_LOG_AFTER_S = 600.0

log = logging.getLogger(__name__)


class Publisher:
    """A publisher that survives the loss of its broker. A failure is logged, and never raised.

    It is for one thread, which it may block.

    Args:
        settings: The broker.
        subject: Names what is published, in the log.
        retained_topic: A topic for the broker to clear if the connection is lost.
    """

    def __init__(self, settings: BrokerSettings, subject: str, retained_topic: str = "") -> None:
        self.connections = 0
        self._broker = Broker(settings.secondary())
        self._subject, self._retained_topic = subject, retained_topic
        self._client: BlockingPublisher | None = None
        self._retry_s = self._logged_s = -math.inf

    @property
    def connected(self) -> bool:
        return self._client is not None

    def connect(self) -> bool:
        """Connect if need be, at most once in `RETRY_S`. Return whether there is a connection."""
        if self._client is None and clock.monotonic() >= self._retry_s:
            self._retry_s = clock.monotonic() + RETRY_S
            try:
                self._client = BlockingPublisher(self._broker, self._retained_topic)
                self.connections += 1
            except (LinkDown, OSError) as fault:
                self._log(fault)
        return self.connected

    def publish(
        self, messages: Sequence[tuple[str, bytes]], retain: bool = False, trust_s: float = 0
    ) -> bool:
        """Publish as `BlockingPublisher.publish` does, and return whether the messages left.

        With no messages, this only keeps the connection alive.
        """
        if self._client:
            try:
                self._client.publish(messages, retain, trust_s)
            except LinkDown as fault:
                self._log(fault)
                self.close()
        return self.connected

    def close(self) -> None:
        if self._client:
            self._client.close()
        self._client = None

    def _log(self, fault: Exception) -> None:
        if clock.monotonic() - self._logged_s >= REPEAT_LOG_AFTER_S:
            self._logged_s = clock.monotonic()
            log.warning("%s: %s Control goes on.", self._subject, fault)

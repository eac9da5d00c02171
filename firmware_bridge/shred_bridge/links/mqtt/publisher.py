"""Publishes what can be done without, such as estimates and telemetry, to a broker that may come and go."""

import logging
import math
import time
from collections.abc import Sequence

from shred_bridge.links.base import LinkDown
from shred_bridge.links.mqtt.blocking_client import BlockingPublisher
from shred_bridge.links.mqtt.connect import Broker
from shred_bridge.links.mqtt.settings import BrokerSettings

RETRY_S = 1.0
REPEAT_LOG_AFTER_S = 600.0

log = logging.getLogger(__name__)


class Publisher:
    """For one thread, which it blocks. A failure is logged, and never raised. `what` names it in the log."""

    def __init__(self, settings: BrokerSettings, what: str, retained: str = "") -> None:
        self.connections = 0
        self._broker, self._what, self._retained = Broker(settings), what, retained
        self._publication: BlockingPublisher | None = None
        self._retry_s = self._logged_s = -math.inf

    @property
    def connected(self) -> bool:
        return self._publication is not None

    def connect(self) -> bool:
        """Says whether there is a connection, after trying for one if it is time to."""
        if self._publication is None and time.monotonic() >= self._retry_s:
            self._retry_s = time.monotonic() + RETRY_S
            try:
                self._publication = BlockingPublisher(self._broker, self._retained)
                self.connections += 1
            except (LinkDown, OSError) as fault:
                self._log(fault)
        return self.connected

    def publish(
        self, messages: Sequence[tuple[str, bytes]], retain: bool = False, trust_s: float = 0
    ) -> bool:
        """Says whether they left. With no messages, it only keeps the connection alive."""
        if self._publication:
            try:
                self._publication.publish(messages, retain, trust_s)
            except LinkDown as fault:
                self._log(fault)
                self.close()
        return self.connected

    def close(self) -> None:
        if self._publication:
            self._publication.close()
        self._publication = None

    def _log(self, fault: Exception) -> None:
        if time.monotonic() - self._logged_s >= REPEAT_LOG_AFTER_S:
            self._logged_s = time.monotonic()
            log.warning("%s: %s Control goes on.", self._what, fault)

"""Subscribes to the telemetry on a broker, and puts it in a store."""

import logging
import time
from contextlib import closing
from typing import NoReturn

from shred_bridge.config.model import TelemetrySettings
from shred_bridge.links.base import LinkDown
from shred_bridge.links.mqtt.blocking_client import Subscription
from shred_bridge.links.mqtt.connect import Broker
from shred_bridge.links.mqtt.settings import BrokerSettings
from shred_common.errors import InputError
from shred_edge.monitor.store import RunStore

# Levels before /telemetry. `#` would match any depth, and bring every command and reading with it.
MAX_TOPIC_DEPTH = 6
RETRY_S = 1.0

log = logging.getLogger(__name__)


class LiveSource:
    """A subscription to one rig's telemetry topic, or with no `topic`, to any that ends in /telemetry.

    Raises:
        InputError: The broker cannot be reached, or refuses the login. Building one subscribes, so that
            such a mistake shows at once.
    """

    def __init__(self, settings: BrokerSettings, topic: str | None) -> None:
        self.runs = RunStore(settings.url)
        self._broker = Broker(settings)
        topics = (
            [topic.rstrip("/")] if topic else [f"{'+/' * n}telemetry" for n in range(MAX_TOPIC_DEPTH + 1)]
        )
        leaves = TelemetrySettings.ABOUT, TelemetrySettings.TICKS
        self._filters = [f"{each}/{leaf}" for each in topics for leaf in leaves]
        try:
            self._initial: Subscription | None = self._subscribe()
        except LinkDown as fault:
            raise InputError(str(fault)) from fault

    def follow(self) -> NoReturn:
        """Receive into `runs` for ever, reconnecting whenever the broker is lost."""
        while True:
            try:
                with closing(self._initial or self._subscribe()) as subscription:
                    self._initial, self.runs.fault = None, ""
                    subscription.listen(float("inf"))
            except LinkDown as fault:
                if not self.runs.fault:
                    log.warning("%s Trying again until it answers.", fault)
                self.runs.fault = str(fault)
            time.sleep(RETRY_S)

    def _subscribe(self) -> Subscription:
        return Subscription(self._broker, self._filters, self.runs.receive)

"""Follows the telemetry on a broker."""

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

DEEPEST = 6  # levels before /telemetry. `#` would find any, and bring every command and reading with it
RETRY_S = 1.0

log = logging.getLogger(__name__)


class LiveSource:
    """Building one subscribes, so that a wrong address or password is refused at once."""

    def __init__(self, settings: BrokerSettings, topic: str | None) -> None:
        self.runs = RunStore(settings.url)
        self._broker = Broker(settings)
        topics = [topic.rstrip("/")] if topic else [f"{'+/' * n}telemetry" for n in range(DEEPEST + 1)]
        leaves = TelemetrySettings.ABOUT, TelemetrySettings.TICKS
        self._filters = [f"{each}/{leaf}" for each in topics for leaf in leaves]
        try:
            self._first: Subscription | None = self._subscribe()
        except LinkDown as fault:
            raise InputError(str(fault)) from fault

    def follow(self) -> NoReturn:
        while True:
            try:
                with closing(self._first or self._subscribe()) as subscription:
                    self._first, self.runs.fault = None, ""
                    subscription.listen(float("inf"))
            except LinkDown as fault:
                if not self.runs.fault:
                    log.warning("%s Trying again until it answers.", fault)
                self.runs.fault = str(fault)
            time.sleep(RETRY_S)

    def _subscribe(self) -> Subscription:
        return Subscription(self._broker, self._filters, self.runs.receive)

"""Publishes a running controller's telemetry to a broker, for `shred-edge monitor`."""

import logging
import math
import os
from collections import deque
from collections.abc import Callable
from typing import Any

from shred_bridge.links.mqtt.publisher import Publisher
from shred_common import clock
from shred_common.errors import InputError
from shred_runtime.control.supervisor import Supervisor
from shred_runtime.observers.background import BackgroundWorker, SlackGate
from shred_runtime.observers.base import Observer, TickReport
from shred_runtime.results import Status
from shred_runtime.telemetry.messages import Json, TelemetryEncoder, TimedTick, encode

EVERY_S = 0.5
TRUST_S = 4.0  # between checks that the broker answers, each of which costs as much as a report
MAX_ROWS, MAX_NUMBERS = 50, 4000  # in one message
BACKLOG_BYTES = 16 << 20
PICTURE_ATTEMPTS = 3  # to get the picture through, before it is left out

log = logging.getLogger(__name__)


class TelemetryPublisher(Observer):
    """The observer that reports a run to the rig file's telemetry topic, twice a second.

    A tick only joins a bounded queue. A background thread does the rest, on a connection of its own.

    Args:
        supervisor: Describes the run. Its rig file must have telemetry settings. Its state is never read.
        status: Gives the run's state. It is called from the background thread.
        gate: Says when that thread may work.
    """

    def __init__(
        self,
        supervisor: Supervisor,
        status: Callable[[], Status],
        gate: SlackGate,
    ) -> None:
        runner, rigfile, widths = supervisor.runner, supervisor.rigfile, supervisor.actuators.widths
        assert rigfile and rigfile.telemetry  # noqa: PT018  (not a test)
        settings, manifest = rigfile.telemetry, supervisor.manifest
        self._status, self._gate = status, gate
        self._about_topic = f"{settings.topic}/{settings.ABOUT}"
        self._ticks_topic = f"{settings.topic}/{settings.TICKS}"
        try:
            self._publisher = Publisher(settings.broker, "telemetry", self._about_topic)
        except InputError as error:
            raise InputError(f'{rigfile.path}: link "{settings.broker.name}": {error}') from None
        self._encoder = TelemetryEncoder(manifest.sensors, widths, runner, supervisor.shares_rig)
        self._run_id = os.urandom(6).hex()
        about = self._encoder.about(
            run=self._run_id,
            bundle=runner.bundle.path.name,
            engine=runner.engine.name,
            precision=runner.engine.precision,
            period_s=manifest.period_s,
            lockstep=gate.lockstep,
        )
        estimates = [{key: e[key] for key in ("name", "size", "rank")} for e in about["estimates"]]
        self._about, self._about_without_picture = encode(about), encode({**about, "estimates": estimates})
        self._about_connection = 0  # the number of the last connection that carried `about`
        self._about_failures = 0
        tick_bytes = 2000 + 100 * len(manifest.sensors) + 4 * sum(widths.values())
        # The fields of each `TimedTick`, which the loop need not take the time to build.
        self._backlog: deque[tuple[Any, ...]] = deque(maxlen=max(BACKLOG_BYTES // tick_bytes, 2))
        self._taken_s, self._started_s = math.nan, clock.monotonic()
        # Waiting for a slow loop's next tick would look like silence, and it has time to spare.
        self._pause = gate.pause if manifest.period_s <= EVERY_S else lambda: None
        self._worker = BackgroundWorker("telemetry", self._work, gate)

    def start(self) -> None:
        """Begin only now, so that a run that is refused does not replace the telemetry of its rival."""
        self._worker.start()

    def on_tick(self, report: TickReport) -> None:
        step, tick, latent, taken_s, sent_s = report
        if latent is not None:
            latent = latent.copy()  # it may be a view of a larger array, which the backlog would keep alive
        interval_s, self._taken_s = taken_s - self._taken_s, taken_s
        self._backlog.append((step, tick, latent, interval_s, sent_s - taken_s, clock.monotonic() - taken_s))
        self._gate.ticked()

    def close(self) -> None:
        self._worker.stop()

    def _work(self) -> None:
        while not self._gate.closing.wait(EVERY_S):
            self._report()
        if self._backlog:
            self._report()
        self._publisher.publish([(self._about_topic, b"")], retain=True)  # leave nothing behind
        self._publisher.close()

    def _report(self) -> None:
        self._pause()
        ready = self._publisher.connect() and self._publish_about()
        message = self._message(self._rows())  # either way, so that the counts stay whole
        if ready:
            self._pause()
            self._publisher.publish([(self._ticks_topic, encode(message))], trust_s=TRUST_S)

    def _publish_about(self) -> bool:
        """Publish the run's description once on each connection, and say whether the broker has it.

        A broker that limits the size of a message just hangs up, so repeated failures drop the picture.
        """
        if self._about_connection != self._publisher.connections:
            about = self._about if self._about_failures < PICTURE_ATTEMPTS else self._about_without_picture
            if not self._publisher.publish([(self._about_topic, about)], retain=True):
                self._about_failures += 1
                if self._about_failures == PICTURE_ATTEMPTS:
                    message = "telemetry: the broker does not take %d bytes, so the field is left out. %s"
                    log.warning(message, len(about), "Raise its max_packet_size.")
                return False
            self._about_connection = self._publisher.connections
        return True

    def _rows(self) -> list[Json]:
        """Empty the backlog into as many rows as one message may hold."""
        count, rows = len(self._backlog), []
        ticks_per_row = self._encoder.ticks_per_row(count, MAX_ROWS, MAX_NUMBERS)
        for start in range(0, count, ticks_per_row):
            self._pause()
            group = [TimedTick(*self._backlog.popleft()) for _ in range(min(ticks_per_row, count - start))]
            rows.append(self._encoder.row(group))
        return rows

    def _message(self, rows: list[Json]) -> Json:
        taken_s, now_s = self._taken_s, clock.monotonic()
        return {
            "format": self._encoder.format,
            "run": self._run_id,
            "uptime_s": round(now_s - self._started_s, 3),
            "idle_s": None if math.isnan(taken_s) else round(now_s - taken_s, 3),
            **self._status(),
            "filled": self._encoder.filled,
            "rejected": self._encoder.rejected,
            "rows": rows,
        }

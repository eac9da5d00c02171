"""Tells a broker how the run is going, for `shred-edge monitor`. The loop only queues its ticks."""

import logging
import math
import os
import time
from collections import deque
from typing import Any

from shred_bridge.links.mqtt.publisher import Publisher
from shred_common.errors import InputError
from shred_runtime.control.supervisor import Tick
from shred_runtime.realtime.background import BackgroundWorker
from shred_runtime.realtime.loop import Loop
from shred_runtime.telemetry.messages import FORMAT, Json, TelemetryEncoder, TimedTick, encode

EVERY_S = 0.5
TRUST_S = 4.0  # asking the broker for an answer costs as much as a report does
MAX_ROWS, MAX_NUMBERS = 50, 4000  # in one message
BACKLOG_BYTES = 16 << 20
ATTEMPTS = 3  # to get the picture through, before it is left out

log = logging.getLogger(__name__)


class TelemetryPublisher:
    """An observer and a context manager."""

    def __init__(self, loop: Loop, lockstep: bool) -> None:
        self._loop, self._supervisor, self._rig = loop, loop.supervisor, loop.rig
        rigfile, manifest, runner = (
            self._supervisor.rigfile,
            self._supervisor.manifest,
            self._supervisor.runner,
        )
        assert rigfile
        assert rigfile.telemetry
        settings, widths = rigfile.telemetry, self._supervisor.actuators.widths
        self._about_topic = f"{settings.topic}/{settings.ABOUT}"
        self._ticks_topic = f"{settings.topic}/{settings.TICKS}"
        try:
            self._publisher = Publisher(settings.broker, "telemetry", self._about_topic)
        except InputError as error:
            raise InputError(f'{rigfile.path}: link "{settings.broker.name}": {error}') from None
        self._digest, self._run = TelemetryEncoder(manifest.sensors, widths, runner), os.urandom(6).hex()
        about = self._digest.about(
            run=self._run,
            bundle=runner.bundle.path.name,
            engine=runner.engine.name,
            precision=runner.engine.precision,
            period_s=manifest.period_s,
            lockstep=lockstep,
        )
        estimates = [{key: e[key] for key in ("name", "size", "rank")} for e in about["estimates"]]
        self._about, self._about_briefly = encode(about), encode({**about, "estimates": estimates})
        self._introduced = self._failures = 0
        tick_bytes = 2000 + 100 * len(manifest.sensors) + 4 * sum(widths.values())
        self._backlog: deque[tuple[Any, ...]] = deque(maxlen=max(BACKLOG_BYTES // tick_bytes, 2))
        self._taken_s = math.nan
        self._sideline = BackgroundWorker("telemetry", self._work, self._rig, manifest.period_s, lockstep)

    def __enter__(self) -> "TelemetryPublisher":
        self._sideline.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._sideline.stop()

    def __call__(self, tick: Tick) -> None:
        supervisor, taken_s = self._supervisor, self._rig.taken_s
        latent = supervisor.runner.snapshot().latent.copy() if supervisor.in_control else None
        interval_s, self._taken_s = taken_s - self._taken_s, taken_s
        latency_s, busy_s = self._rig.sent_s - taken_s, time.monotonic() - taken_s
        self._backlog.append((self._loop.ticks, tick, latent, interval_s, latency_s, busy_s))
        self._sideline.ticked()

    def _work(self) -> None:
        while not self._sideline.closing.wait(EVERY_S):
            self._report()
        if self._backlog:
            self._report()
        self._publisher.publish([(self._about_topic, b"")], retain=True)  # leave nothing behind
        self._publisher.close()

    def _report(self) -> None:
        self._sideline.pause()
        ready = self._publisher.connect() and self._introduce()
        message = self._message(self._rows())  # either way, so that the counts stay whole
        if ready:
            self._sideline.pause()
            self._publisher.publish([(self._ticks_topic, encode(message))], trust_s=TRUST_S)

    def _introduce(self) -> bool:
        """Once on each connection. A broker that limits the size of a message just hangs up."""
        if self._introduced != self._publisher.connections:
            about = self._about if self._failures < ATTEMPTS else self._about_briefly
            if not self._publisher.publish([(self._about_topic, about)], retain=True):
                self._failures += 1
                if self._failures == ATTEMPTS:
                    message = "telemetry: the broker does not take %d bytes, so the field is left out. %s"
                    log.warning(message, len(about), "Raise its max_packet_size.")
                return False
            self._introduced = self._publisher.connections
        return True

    def _rows(self) -> list[Json]:
        backlog, count, rows = self._backlog, len(self._backlog), []
        stride = math.ceil(count / min(max(MAX_NUMBERS // self._digest.numbers, 1), MAX_ROWS))
        for start in range(0, count, stride or 1):
            self._sideline.pause()
            moments = [TimedTick(*backlog.popleft()) for _ in range(min(stride, count - start))]
            rows.append({**self._digest.row(moments), "estimates": self._digest.estimate(moments[-1])})
        return rows

    def _message(self, rows: list[Json]) -> Json:
        supervisor = self._supervisor
        return {
            "format": FORMAT,
            "run": self._run,
            "mode": supervisor.mode,
            "reason": supervisor.reason if supervisor.mode == "safe" else "",
            "unheard": [] if supervisor.in_control else supervisor.unheard(),
            "ticks": self._loop.ticks,
            "skipped": self._loop.skipped,
            "filled": self._digest.filled,
            "rejected": self._digest.rejected,
            "links": self._rig.health(),
            "rows": rows,
        }

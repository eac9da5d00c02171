"""One run of a bundle on a rig, as `shred-edge run` and a board's service both make it."""

import gc
import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any

from shred_bridge.rig import Rig
from shred_runtime.control.supervisor import Supervisor, Tick
from shred_runtime.observers.estimate_publisher import EstimatePublisher
from shred_runtime.observers.event_log import EventLog
from shred_runtime.realtime.background import SlackGate
from shred_runtime.realtime.loop import Loop
from shred_runtime.realtime.signals import on_resume, on_stop
from shred_runtime.records.csv import is_csv
from shred_runtime.records.recorder import LIMIT_BYTES, Recorder

log = logging.getLogger(__name__)


class Session:
    """Building one checks the wiring, and opens nothing. The supervisor must have a rig file."""

    def __init__(
        self,
        supervisor: Supervisor,
        record: Path | None = None,
        limit_bytes: int = LIMIT_BYTES,
        lockstep: bool = False,
    ) -> None:
        assert supervisor.rigfile
        self.supervisor, self._lockstep, manifest = supervisor, lockstep, supervisor.manifest
        self.rig = Rig(
            supervisor.rigfile, manifest.sensors, supervisor.actuators.widths, manifest.period_s, lockstep
        )
        self.event_log = EventLog(supervisor)
        spare = SlackGate(self.rig, manifest.period_s, lockstep)
        self.recorder = Recorder(record, supervisor, limit_bytes, lockstep, spare) if record else None
        self.observers: list[Callable[[Tick], None]] = [self.event_log]
        if self.recorder:
            self.observers.append(self.recorder)
        self.loop = Loop(self.rig, supervisor, self.observers)
        links = dict.fromkeys(estimate.link for estimate in supervisor.rigfile.estimates.values())
        self._estimates = [EstimatePublisher(supervisor, self.rig, link, lockstep) for link in links]
        self._sidelines: list[AbstractContextManager[object]] = [*self._estimates]
        self.observers += self._estimates
        if supervisor.rigfile.telemetry:
            from shred_runtime.telemetry.publisher import (
                TelemetryPublisher,  # a board pays for paho only if it has a broker
            )

            telemetry = TelemetryPublisher(self.loop, lockstep)
            self._sidelines.append(telemetry)
            self.observers.append(telemetry)

        if record and is_csv(record) and any(sensor.stamp for sensor in supervisor.rigfile.sensors.values()):
            log.warning("%s: a CSV record leaves out late readings. Name a .mcap file to keep them.", record)
        if manifest.calibration is None:
            log.warning(
                "%s: has no calibration, so no screening and no blind budget. Export it again.",
                supervisor.runner.bundle.path,
            )

    def run(self) -> None:
        """Until SIGINT or SIGTERM, so from the main thread."""
        runner = self.supervisor.runner
        on_stop(self.loop.stop)
        on_resume(self.loop.resume)
        with self.opened():
            gc.freeze()  # or a full collection would go through every import, for several milliseconds
            log.info(
                "Running %s in %s on %s.", runner.bundle.path, runner.engine.precision, runner.engine.name
            )
            self.loop.run(self._lockstep)

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Sidelines close last, so that the safe values have left by then."""
        with ExitStack() as stack:
            for part in filter(None, [*self._sidelines, self.rig, self.recorder]):
                stack.enter_context(part)
            yield

    def summary(self) -> dict[str, Any]:
        return {
            "ticks": self.loop.ticks,
            "skipped": self.loop.skipped,
            "unrecorded": self.recorder.lost if self.recorder else 0,
            **self.event_log.summary(),
            "dropped": self.rig.dropped,
            "estimates": {e.link: {"sent": e.sent, "unsent": e.due - e.sent} for e in self._estimates},
        }

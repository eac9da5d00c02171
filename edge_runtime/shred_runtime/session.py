"""Assembles one run of a policy on a rig, for `shred-edge run` and for a board's service."""

import gc
import logging
import math
from contextlib import AbstractContextManager
from pathlib import Path

from shred_bridge.config.warnings import limit_warnings
from shred_bridge.rig import Rig
from shred_common.errors import ShredError
from shred_common.operator_requests import local_address
from shred_runtime.control.supervisor import Supervisor, Tick
from shred_runtime.observers.background import SlackGate
from shred_runtime.observers.base import Observer, observing
from shred_runtime.observers.disagreement import DisagreementMeter
from shred_runtime.observers.estimate_publisher import EstimatePublisher
from shred_runtime.observers.event_log import EventLog
from shred_runtime.observers.mismatch import MismatchMonitor
from shred_runtime.realtime.loop import Loop
from shred_runtime.realtime.queued_logging import queued_logging
from shred_runtime.realtime.signals import on_resume, on_stop, on_suspend
from shred_runtime.records.base import is_csv
from shred_runtime.records.recorder import LIMIT_BYTES, Recorder
from shred_runtime.results import RunSummary, Status

log = logging.getLogger(__name__)


class Session:
    """A supervisor, its rig, the loop that joins them, and the observers of that loop.

    Building one checks the wiring, and opens nothing.

    Args:
        supervisor: It must have a rig file.
        record: Where to record each tick, if anywhere: a `.csv` file, or else MCAP.
        limit_bytes: The size past which the record's oldest ticks are deleted.
        lockstep: Tick once for each reading and not by the clock, as a simulation needs.
        daily_bytes: The most to write to the record in a day.
        address: The socket for an operator's requests. By default it goes by the rig file's path.

    Attributes:
        observers: Told of each tick, in this order. More may be appended before `run`.

    Raises:
        InputError: The rig file does not fit the bundle, or asks more of a link than it can carry.
    """

    def __init__(
        self,
        supervisor: Supervisor,
        record: Path | None = None,
        limit_bytes: int = LIMIT_BYTES,
        lockstep: bool = False,
        daily_bytes: float = math.inf,
        address: str | None = None,
    ) -> None:
        rigfile, runner, manifest = supervisor.rigfile, supervisor.runner, supervisor.manifest
        assert rigfile
        widths = supervisor.actuators.widths
        self._supervisor, self._lockstep = supervisor, lockstep
        inputs = [*manifest.sensors, *(incumbent.channel.name for incumbent in rigfile.incumbents.values())]
        written = {name: widths[name] for name in supervisor.written}
        self.rig = Rig(rigfile, inputs, written, manifest.period_s, lockstep, in_control=supervisor.shadow)

        self._event_log = EventLog(supervisor)
        self.observers: list[Observer] = [self._event_log]
        self._disagreement = DisagreementMeter(supervisor)
        if supervisor.shares_rig:
            self.observers.append(self._disagreement)
        self._mismatch = MismatchMonitor(supervisor) if manifest.mismatch else None
        self.observers += [self._mismatch] if self._mismatch else []
        self._recorder = None
        if record:
            self._recorder = Recorder(
                record, supervisor, limit_bytes, lockstep, self._new_gate(), daily_bytes
            )
            self.observers.append(self._recorder)
        links = dict.fromkeys(estimate.link for estimate in rigfile.estimates.values())
        self._estimates = {link: EstimatePublisher(runner, rigfile, link, self._new_gate()) for link in links}
        self.observers += self._estimates.values()
        if rigfile.telemetry:
            # Imported here, so that a board pays for paho only if it has a broker.
            from shred_runtime.telemetry.publisher import TelemetryPublisher

            self.observers.append(TelemetryPublisher(supervisor, self.status, self._new_gate()))
        self.loop = Loop(self.rig, supervisor, self.observers)
        if supervisor.shares_rig or rigfile.safety.trips or rigfile.requests or not supervisor.auto_resume:
            self._take_requests(address)

        for finding, fix in limit_warnings(rigfile):
            log.warning("%s: %s %s", rigfile.path, finding, fix)
        if record and is_csv(record) and any(sensor.stamp for sensor in rigfile.sensors.values()):
            log.warning("%s: a CSV record leaves out late readings. Name a .mcap file to keep them.", record)
        if manifest.calibration is None:
            message = "%s: has no calibration, so no screening and no blind budget. Export it again."
            log.warning(message, runner.bundle.path)
        if untested := supervisor.budget.untested:
            log.warning(
                "%s: the long blind budgets of %s were never tried under a disturbance, so a dead sensor may "
                "go unanswered for too long. Export it again, or give each a budget in the rig file.",
                runner.bundle.path,
                ", ".join(untested),
            )

    def run(self, busy_wait: bool = True) -> None:
        """Control the rig until a signal ends it. Call it from the main thread, which gets the signals.

        Args:
            busy_wait: As `Loop.busy_waits`.
        """
        runner, self.loop.busy_waits = self._supervisor.runner, busy_wait
        on_stop(self.loop.stop)
        on_suspend(self.loop.suspend)
        on_resume(self.loop.resume)
        with queued_logging(), self.opened():
            gc.freeze()  # or a full collection would go through every import, for several milliseconds
            log.info(
                "Running %s in %s on %s.", runner.bundle.path, runner.engine.precision, runner.engine.name
            )
            if self._supervisor.shadow:
                passed = ", ".join(self._supervisor.written)
                what = (
                    f"passes the incumbent's commands on to {passed}" if passed else "writes to no actuator"
                )
                log.info("In shadow: the policy does not drive, and this run %s.", what)
            self.loop.run(self._lockstep)

    def require_safe(self) -> None:
        """After `run`, raise ShredError if a safe value may not have arrived."""
        if names := ", ".join(self.rig.undelivered):
            raise ShredError(f"{names}: may still be on, since no safe value got through. Check the rig now.")

    def opened(self) -> AbstractContextManager[None]:
        """A context in which the links and the observers are open, and the loop may tick."""
        return observing(self.observers, self.rig)

    def status(self) -> Status:
        """How the run is going now. Any thread may ask: it takes no lock, so it cannot hold up the loop."""
        return {
            "mode": self._supervisor.mode,
            "reason": self._supervisor.reason,
            "warning": self._mismatch.warning if self._mismatch else "",
            "granted": self._supervisor.granted,
            "latched": self._supervisor.latched,
            "commands": _commands(tick)
            if (tick := self.loop.last_tick) and self._supervisor.shares_rig
            else {},
            "disagreement": self._disagreement.summary(),
            "unheard": self._supervisor.unheard(),
            "unreachable": self._supervisor.unreachable(),
            "ticks": self.loop.ticks,
            "skipped": self.loop.skipped,
            "links": self.rig.health(),
        }

    def summary(self) -> RunSummary:
        """The run's totals. Ask after it has ended, when the record is complete."""
        return {
            "ticks": self.loop.ticks,
            "skipped": self.loop.skipped,
            "unrecorded": self._recorder.lost if self._recorder else 0,
            **self._event_log.summary(),
            "dropped": self.rig.dropped,
            "undelivered": self.rig.undelivered,
            "estimates": {link: publisher.counts() for link, publisher in self._estimates.items()},
            "disagreement": self._disagreement.summary(),
            "warnings_s": self._mismatch.onsets_s if self._mismatch else [],
        }

    def _take_requests(self, address: str | None) -> None:
        from shred_runtime.realtime.requests import LocalRequests, RemoteRequests, RequestQueue

        rigfile, queue = self._supervisor.rigfile, RequestQueue(self.loop, self._supervisor.manifest.period_s)
        assert rigfile
        self.observers += [queue, LocalRequests(address or local_address(rigfile.path), queue, self.status)]
        if rigfile.requests:
            self.observers.append(RemoteRequests(rigfile.requests, queue))

    def _new_gate(self) -> SlackGate:
        return SlackGate(self.rig, self._supervisor.manifest.period_s, self._lockstep)


def _commands(tick: Tick) -> dict[str, dict[str, float | None]]:
    """What each actuator of one value was given at a tick, and what each controller had for it."""
    applied, policy = (
        {name: values.item() for name, values in commands.items() if values.size == 1}
        for commands in (tick.commands, tick.policy)
    )
    return {
        name: {
            "applied": applied.get(name),
            "policy": policy.get(name),
            "incumbent": tick.incumbent.get(name),
        }
        for name in applied | policy
    }

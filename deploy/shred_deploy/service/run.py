"""The service's main job: control the rig with a release, and keep up a heartbeat for systemd."""

import logging
import math
from pathlib import Path
from typing import Any

from shred_deploy.service.heartbeat import Heartbeat
from shred_deploy.service.record_rotation import next_record
from shred_deploy.shared import rig_secrets
from shred_deploy.shared.layout import BUNDLE, HEARTBEAT, PRIVATE, RECORDS, REQUESTS, Release, read_json
from shred_runtime.bundle.archive import Bundle
from shred_runtime.control.handover import supervise
from shred_runtime.inference.engine_selection import load_verified_runner
from shred_runtime.results import format_counts
from shred_runtime.session import Session

log = logging.getLogger(__name__)


def main(release: Release, heartbeat_path: Path = HEARTBEAT, records: Path = RECORDS) -> None:
    """Run until SIGTERM. A restart after a crash never gives the policy a rig that had been taken from it."""
    spec, info = release.spec, release.info
    runner = load_verified_runner(Bundle.load(release.folder / BUNDLE), info["precision"], info["engine"])
    supervisor = supervise(runner, rig_secrets.load(release.folder / PRIVATE), spec.shadow)
    before = _state_at_death(heartbeat_path, release)
    if before.get("latched"):
        supervisor.enter_safe(before["reason"], latch=True)
        log.warning("Safe, as before the service died: %s. Use `shred-edge resume`.", supervisor.reason)
    elif before and not supervisor.auto_resume:
        supervisor.enter_safe("the service died, and was started again")
        log.warning(
            'Safe: %s. The rig file has resume = "manual": use `shred-edge resume`.', supervisor.reason
        )

    record = next_record(records, release.name, spec.record_bytes)
    daily_bytes = spec.daily_record_bytes or math.inf
    address = str(heartbeat_path.with_name(REQUESTS.name))
    session = Session(supervisor, record, spec.record_bytes // 2, spec.lockstep, daily_bytes, address)
    if before.get("granted") is False and not spec.shadow:
        session.loop.requests.append("handback")
    period_s = supervisor.manifest.period_s
    heartbeat = Heartbeat(
        session.status, period_s, heartbeat_path, release.name, record, watched=not spec.guest
    )
    session.observers.append(heartbeat)
    session.run()
    summary = session.summary()
    heartbeat.write(summary=summary)
    log.info("Stopped after %d ticks (%s).", summary["ticks"], format_counts(summary))
    session.require_safe()  # a failure makes systemd run the `safe` job, which tries again


def _state_at_death(heartbeat_path: Path, release: Release) -> dict[str, Any]:
    """The last heartbeat, if this release ran before and did not stop cleanly, which leaves no summary."""
    last = read_json(heartbeat_path)
    return last if last.get("release") == release.name and "summary" not in last else {}

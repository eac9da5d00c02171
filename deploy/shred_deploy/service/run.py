"""The service itself: a session, with a pulse for systemd."""

import logging
from pathlib import Path

from shred_deploy.service.heartbeat import Heartbeat
from shred_deploy.service.record_rotation import next_record
from shred_deploy.shared import rig_secrets
from shred_deploy.shared.layout import BUNDLE, HEARTBEAT, PRIVATE, RECORDS, Release, read_json
from shred_runtime.bundle.archive import Bundle
from shred_runtime.control.supervisor import Supervisor
from shred_runtime.inference.engine_selection import load_verified_runner
from shred_runtime.session import Session

log = logging.getLogger(__name__)


def main(release: Release, pulse_path: Path = HEARTBEAT, records: Path = RECORDS) -> None:
    order, about = release.spec, release.info
    runner = load_verified_runner(Bundle.load(release.folder / BUNDLE), about["precision"], about["engine"])
    supervisor = Supervisor(runner, rig_secrets.load(release.folder / PRIVATE))
    last = read_json(pulse_path)
    if not supervisor.automatic and last.get("release") == release.name and "summary" not in last:
        supervisor.mode, supervisor.reason = "safe", "the service died, and was started again"
        log.warning(
            'Safe: %s. The rig file has resume = "manual": use `shred-edge resume`.', supervisor.reason
        )

    record = next_record(records, release.name, order.record_bytes)
    session = Session(supervisor, record, order.record_bytes // 2, order.lockstep)
    pulse = Heartbeat(session, pulse_path, release.name, record, watched=not order.guest)
    session.observers.append(pulse)
    session.run()
    pulse.write(summary=session.summary())
    log.info("Stopped after %d ticks (%s).", session.loop.ticks, session.event_log.text())

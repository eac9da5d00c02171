"""Report a board's status, from systemd, the service's heartbeat and the releases. It needs no root."""

import os

from shred_deploy.agent import probation, systemd
from shred_deploy.shared.layout import HEARTBEAT, Release, Store, read_json
from shred_deploy.shared.results import BoardStatus, ReleaseStatus

INTERRUPTED = "its flash or its probation was cut short."  # the failure of a release that recorded none


def status(store: Store) -> BoardStatus:
    """What the board is running, how its loop is doing, and which releases it holds."""
    systemd.require()
    unit, candidate, current = systemd.properties(), probation.candidate(store), store.current()
    release = candidate or current
    heartbeat = read_json(HEARTBEAT)
    running = unit["ActiveState"] == "active" and heartbeat.get("pid") == int(unit["MainPID"])
    if not running:
        heartbeat = {}  # the file outlives the process that wrote it
    return {
        "running": running,
        "release": release.name if release else None,
        "mode": heartbeat.get("mode"),
        "probation": candidate not in (None, current),
        "service": unit["ActiveState"],
        "starts_at_boot": unit["UnitFileState"] == "enabled",
        "restarts": int(unit.get("NRestarts") or 0),
        "real_time": running and _is_real_time(heartbeat["pid"]),
        "ticks": heartbeat.get("ticks"),
        "skipped": heartbeat.get("skipped"),
        "reason": heartbeat.get("reason"),
        "latched": heartbeat.get("latched", False),
        "warning": heartbeat.get("warning", ""),
        "commands": heartbeat.get("commands", {}),
        "disagreement": heartbeat.get("disagreement", {}),
        "recording": heartbeat.get("recording"),
        "unheard": heartbeat.get("unheard", []),
        "links": heartbeat.get("links", []),
        "releases": [_release_status(each, each == candidate) for each in store.flashed_releases()],
    }


def _release_status(release: Release, on_probation: bool) -> ReleaseStatus:
    interrupted = not (release.proven or on_probation)
    return {
        "release": release.name,
        "bundle": release.spec.bundle,
        "sha256": release.spec.sha256,
        **release.info,
        "failure": release.failure or (INTERRUPTED if interrupted else None),
    }


def _is_real_time(pid: int) -> bool:
    try:
        return os.sched_getscheduler(pid) in (os.SCHED_FIFO, os.SCHED_RR)
    except OSError:
        return False

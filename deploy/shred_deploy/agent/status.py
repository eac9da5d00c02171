"""What a board is doing. Any user may ask."""

import os
from typing import Any

from shred_deploy.agent import probation, systemd
from shred_deploy.shared.layout import HEARTBEAT, Release, Store, read_json

CUT_SHORT = "its flash or its probation was cut short."


def status(store: Store) -> dict[str, Any]:
    systemd.require()
    unit, candidate, current = systemd.show(), probation.candidate(store), store.current()
    release, pulse = candidate or current, read_json(HEARTBEAT)
    running = unit["ActiveState"] == "active" and pulse.get("pid") == int(unit["MainPID"])
    pulse = pulse if running else {}
    staged = [each for each in store.releases() if each.info and not each.spec.guest]
    return {
        "running": running,
        "release": release.name if release else None,
        "mode": pulse.get("mode"),
        "probation": candidate not in (None, current),
        "service": unit["ActiveState"],
        "starts_at_boot": unit["UnitFileState"] == "enabled",
        "restarts": int(unit.get("NRestarts") or 0),
        "real_time": running and _is_real_time(pulse["pid"]),
        **{key: pulse.get(key) for key in ("ticks", "skipped", "reason", "recording")},
        **{key: pulse.get(key, []) for key in ("unheard", "links")},
        "releases": [_describe(each, each == candidate) for each in staged],
    }


def _describe(release: Release, on_trial: bool) -> dict[str, Any]:
    failure = release.failure or ("" if release.proven or on_trial else CUT_SHORT)
    named = {"release": release.name, "bundle": release.spec.bundle, "sha256": release.spec.sha256}
    return {**named, **release.info, "failure": failure or None}


def _is_real_time(pid: int) -> bool:
    try:
        return os.sched_getscheduler(pid) in (os.SCHED_FIFO, os.SCHED_RR)
    except OSError:
        return False

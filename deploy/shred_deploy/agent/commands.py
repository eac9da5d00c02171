"""What can be asked of a board, over SSH or at its own console."""

import logging
import shutil
import time
from typing import Any

from shred_common.errors import ShredError
from shred_deploy.agent import probation, systemd
from shred_deploy.agent.lock import GUARDIAN, reserve
from shred_deploy.agent.status import CUT_SHORT, status
from shred_deploy.agent.subprocesses import attempt, run
from shred_deploy.shared.layout import HEARTBEAT, RECORDS, USER, Release, Store

ROLLBACK_S = 2.0  # a release that has run before needs only to show that it still does

log = logging.getLogger(__name__)


def activate(store: Store, release: str, probation_s: float) -> dict[str, Any]:
    reserve()
    probation.begin(release, probation_s)
    log.info("Release %s is on probation. The board now needs no desktop to finish.", release)
    probation.wait()
    now = status(store)
    if store.current() != store.release(release):
        state = "is running again" if now["running"] else "is in place, and not running"
        left = f"Release {now['release']} {state}." if now["release"] else "There is none to go back to."
        reason = store.release(release).failure or CUT_SHORT
        raise ShredError(f"Release {release} failed its probation: {reason}\n{left}")
    return now


def rollback(store: Store, to: str | None = None) -> dict[str, Any]:
    """During a probation, the release to go back to is the one that it would replace."""
    if probation.candidate(store) not in (None, store.current()) and probation.abandon() and to is None:
        return status(store)
    reserve()
    _flashed(store)
    return activate(store, store.earlier(to).name, ROLLBACK_S)


def start(store: Store) -> dict[str, Any]:
    reserve()
    _flashed(store)
    systemd.tell("enable")
    if not systemd.tell("start"):
        raise ShredError(
            "\n  ".join(["It did not start, and systemd keeps trying.", *probation.last_words()])
        )
    return status(store)


def stop(store: Store) -> dict[str, Any]:
    """It takes no lock, since nothing may stand between an operator and stopping."""
    systemd.require()
    probation.RESUME.unlink(missing_ok=True)
    probation.abandon()
    if systemd.UNIT.exists():
        run("systemctl", "stop", systemd.SERVICE)
        run("systemctl", "disable", systemd.SERVICE)
        run("sync", "--file-system", systemd.UNIT)
    return status(store)


def resume(store: Store) -> dict[str, Any]:
    if not (now := status(store))["running"]:
        raise ShredError("The controller is not running. Use `start`.")
    if now["mode"] != "safe":
        return now
    run("systemctl", "kill", "--kill-who=main", "--signal=SIGUSR1", systemd.SERVICE)
    deadline_s = time.monotonic() + 3 + 2 * max(each["period_s"] for each in now["releases"])
    while (now := status(store))["mode"] == "safe" and time.monotonic() < deadline_s:
        time.sleep(probation.LOOK_S)
    return now


def logs(store: Store, lines: int, after: str | None = None) -> list[dict[str, Any]]:
    start = f"--after-cursor={after}" if after else f"--lines={lines}"
    return systemd.journal(f"--unit={systemd.SERVICE}", f"--unit={GUARDIAN}", start)


def uninstall(store: Store, records: bool = False) -> dict[str, Any]:
    reserve()
    removed = store.home.exists()
    stop(store)
    for unit in systemd.UNIT, probation.UNIT:
        unit.unlink(missing_ok=True)
    systemd.point_at(None)
    systemd.tell("reset-failed")
    kept = RECORDS.is_dir() and any(RECORDS.iterdir()) and not records
    for folder in [store.home, HEARTBEAT.parent, probation.TRIAL, *([] if kept else [RECORDS])]:
        if folder.exists():
            shutil.rmtree(folder)
    if kept:
        shutil.chown(RECORDS, "root", "root")  # or the next user to get that number could read them
    attempt("userdel", USER)
    return {"removed": removed, "records": str(RECORDS) if kept else None}


def _flashed(store: Store) -> Release:
    if (current := store.current()) is None:
        raise ShredError("Nothing has been flashed. Use `shred-edge flash`.")
    return current

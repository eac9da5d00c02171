"""The commands that manage a board's controller, whether they come over SSH or from its console."""

import logging
import shutil
import time
from typing import Any

from shred_common import operator_requests
from shred_common.errors import ShredError
from shred_deploy.agent import lock, probation, systemd
from shred_deploy.agent.status import INTERRUPTED, status
from shred_deploy.agent.subprocesses import run, run_unchecked
from shred_deploy.shared.layout import HEARTBEAT, RECORDS, REQUESTS, USER, Store
from shred_deploy.shared.results import BoardStatus, LogPage, UninstallResult

ROLLBACK_PROBATION_S = 2.0  # a release that has run before needs only to show that it still does

log = logging.getLogger(__name__)


def activate(store: Store, release: str, probation_s: float) -> BoardStatus:
    """Put a staged release on probation, and wait for the outcome.

    Raises:
        ShredError: The release failed. By then the previous one has been restored.
    """
    lock.acquire()
    probation.begin(release, probation_s)
    log.info("Release %s is on probation. The board now needs no desktop to finish.", release)
    probation.wait()
    now = status(store)
    if store.current() != store.release(release):
        state = "is running again" if now["running"] else "is in place, and not running"
        fallback = f"Release {now['release']} {state}." if now["release"] else "There is none to go back to."
        reason = store.release(release).failure or INTERRUPTED
        raise ShredError(f"Release {release} failed its probation: {reason}\n{fallback}")
    return now


def rollback(store: Store, to: str | None = None) -> BoardStatus:
    """Go back to the previous release, or to the one named by `to`.

    During a probation the previous release is still the current one, so aborting the probation is enough.
    """
    aborted = probation.is_pending(store) and probation.abort()
    if aborted and to is None:
        return status(store)
    lock.acquire()
    _require_release(store)
    return activate(store, store.rollback_target(to).name, ROLLBACK_PROBATION_S)


def start(store: Store) -> BoardStatus:
    """Start the current release, now and at every boot."""
    lock.acquire()
    _require_release(store)
    systemd.systemctl("enable")
    if not systemd.systemctl("start"):
        raise ShredError(systemd.with_recent_errors("It did not start, and systemd keeps trying."))
    return status(store)


def stop(store: Store) -> BoardStatus:
    """Stop the controller and any probation, and keep it stopped after a reboot.

    No lock is taken, since nothing may stand between an operator and stopping.
    """
    systemd.require()
    probation.START_AFTERWARDS.unlink(missing_ok=True)
    probation.abort()
    if systemd.UNIT_FILE.exists():
        run("systemctl", "stop", systemd.SERVICE)
        run("systemctl", "disable", systemd.SERVICE)
        run("sync", "--file-system", systemd.UNIT_FILE)
    return status(store)


def resume(store: Store) -> BoardStatus:
    """Ask the controller to leave safe mode, and wait a few seconds to see whether it does."""
    now = status(store)
    if not now["running"]:
        raise ShredError("The controller is not running. Use `start`.")
    if now["mode"] not in ("safe", "fallback"):
        return now
    run("systemctl", "kill", "--kill-who=main", "--signal=SIGUSR1", systemd.SERVICE)
    deadline_s = time.monotonic() + 3 + 2 * max(release["period_s"] for release in now["releases"])
    while (now := status(store))["mode"] in ("safe", "fallback") and time.monotonic() < deadline_s:
        time.sleep(probation.POLL_S)
    return now


def ask(store: Store, text: str) -> dict[str, Any]:
    """Make a request such as "handover". Returns the status after it, with any `refusal`."""
    now = status(store)
    if not now["running"]:
        raise ShredError("The controller is not running. Use `start`.")
    if (answer := operator_requests.ask(str(REQUESTS), text)) is None:
        raise ShredError("This release has no incumbent to take turns with. Flash a rig file that names one.")
    return {**now, **{key: answer[key] for key in (*now, "refusal") if key in answer}}


def logs(store: Store, lines: int, after: str | None = None) -> LogPage:
    """Read the service's and the probation monitor's last `lines` entries, or all after a cursor."""
    extent = f"--after-cursor={after}" if after else f"--lines={lines}"
    return systemd.journal(f"--unit={systemd.SERVICE}", f"--unit={systemd.PROBATION_MONITOR}", extent)


def uninstall(store: Store, records: bool = False) -> UninstallResult:
    """Remove the service, its user and every release. The records stay, unless `records` is set."""
    lock.acquire()
    was_flashed = store.home.exists()
    stop(store)
    for unit_file in systemd.UNIT_FILE, probation.UNIT_FILE:
        unit_file.unlink(missing_ok=True)
    systemd.override_release(None)
    systemd.systemctl("reset-failed")

    keep_records = RECORDS.is_dir() and any(RECORDS.iterdir()) and not records
    folders = [store.home, HEARTBEAT.parent, probation.FOLDER]
    if not keep_records:
        folders.append(RECORDS)
    for folder in folders:
        if folder.exists():
            shutil.rmtree(folder)
    if keep_records:
        shutil.chown(RECORDS, "root", "root")  # or the next user to be given that id could read them
    run_unchecked("userdel", USER)
    return {"removed": was_flashed, "records": str(RECORDS) if keep_records else None}


def _require_release(store: Store) -> None:
    if store.current() is None:
        raise ShredError("Nothing has been flashed. Use `shred-edge flash`.")

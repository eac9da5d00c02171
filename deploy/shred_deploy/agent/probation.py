"""A release on trial: running as the service, while `current` still names the one before.

A trial exists only under /run, so a board that loses power wakes up with its proven release. It is
watched by a unit of its own, the guardian, which needs neither the desktop nor the release's code.
However the guardian ends, systemd then calls `settle`.
"""

import contextlib
import re
import shutil
import sys
import time
import zipfile
from pathlib import Path

from shred_deploy.agent import platform_info, systemd
from shred_deploy.agent.lock import GUARDIAN, await_unlock
from shred_deploy.agent.subprocesses import run
from shred_deploy.agent.timing_check import Steadiness
from shred_deploy.shared.layout import HEARTBEAT, HOME, PRIVATE, Release, Store, read_json, write_json

TRIAL = Path("/run/shred-edge-trial")
RESUME = TRIAL / "resume"  # while this exists, the service is to run after the trial
LOOK_S = 0.1
UNIT = Path("/run/systemd/system", GUARDIAN)
UNIT_TEXT = f"""\
[Unit]
Description=shred-edge trial
CollectMode=inactive-or-failed

[Service]
ExecStart={TRIAL}/python -I -B {TRIAL}/code guard
ExecStopPost={TRIAL}/python -I -B {TRIAL}/code settle
TimeoutStopSec=180
SyslogIdentifier=shred-edge
"""


def begin(release: str | None = None, duration_s: float = 0.0) -> None:
    """Starts the guardian. With no release to judge, it waits for as long as this process has the lock."""
    shutil.rmtree(TRIAL, ignore_errors=True)
    with zipfile.ZipFile(sys.path[0]) as ours:
        ours.extractall(TRIAL / "code", [name for name in ours.namelist() if name.endswith(".py")])
    (TRIAL / "python").symlink_to(platform_info.python())  # a user's path must not be parsed by systemd
    if systemd.is_up():
        RESUME.touch()
    write_json(TRIAL / "job.json", {"release": release, "duration_s": duration_s})
    if not UNIT.exists() or UNIT.read_text() != UNIT_TEXT:
        UNIT.write_text(UNIT_TEXT)
        run("systemctl", "daemon-reload")
    run("systemctl", "start", GUARDIAN)


def guard(store: Store) -> None:
    """The guardian's own work."""
    job = read_json(TRIAL / "job.json")
    if job["release"]:
        _judge(store, store.release(job["release"]), job["duration_s"])
    else:
        await_unlock()


def wait() -> None:
    while systemd.is_up(GUARDIAN):
        time.sleep(2 * LOOK_S)


def abandon() -> bool:
    """Ends a trial now. Says if there was one."""
    return systemd.is_up(GUARDIAN) and systemd.tell("stop", unit=GUARDIAN)


def candidate(store: Store) -> Release | None:
    name = read_json(TRIAL / "candidate.json").get("release")
    return store.release(name) if name else None


def start(release: Release) -> bool:
    """The release before stops first, under its own unit, so that it is its own safe values that go out."""
    systemd.tell("stop")
    write_json(TRIAL / "candidate.json", {"release": release.name})
    systemd.point_at(release)
    return systemd.tell("start")


def last_words() -> list[str]:
    """What the service's latest start has had to complain of."""
    invocation = systemd.show()["InvocationID"]
    entries = systemd.journal(f"_SYSTEMD_INVOCATION_ID={invocation}", "--priority=warning", "--lines=20")
    folder = re.compile(rf"{HOME}/releases/[^/]+/{PRIVATE}/")
    return list(dict.fromkeys(folder.sub("", entry["message"]) for entry in entries))


def settle(store: Store) -> None:
    if candidate(store) not in (None, store.current()):
        systemd.tell("stop")
    (TRIAL / "candidate.json").unlink(missing_ok=True)
    systemd.point_at(None)
    systemd.tell("start" if RESUME.exists() else "reset-failed")
    store.prune()


def _judge(store: Store, release: Release, duration_s: float) -> None:
    if reason := _watch(release, duration_s):
        reason = "\n  ".join([f"{reason}.", *last_words()])
        print(f"<3>Release {release.name} failed its probation: {reason}", flush=True)
        with contextlib.suppress(OSError):  # as on a full disk
            write_json(release.folder / "failure.json", {"reason": reason})
    else:
        store.switch(release)
        RESUME.touch()
        systemd.tell("enable", "--no-reload")
        run("sync", "--file-system", systemd.UNIT)
        print(f"Release {release.name} passed its probation.", flush=True)


def _watch(release: Release, duration_s: float) -> str:
    """Why the release has failed, or nothing. A loop that hangs is ended by the watchdog."""
    steadiness = Steadiness(duration_s, release.info["period_s"])
    if not start(release):
        return f"it did not start ({_ending()})"
    pid = int(systemd.show()["MainPID"])
    while Path(f"/proc/{pid}").exists():
        if (pulse := read_json(HEARTBEAT)).get("pid") == pid:
            steadiness.add(pulse)
        if steadiness.passed or steadiness.failure:
            return steadiness.failure
        time.sleep(LOOK_S)
    return f"it stopped ({_ending()})"


def _ending() -> str:
    unit = systemd.show()
    return f"{unit['Result']}, status {unit['ExecMainStatus']}"

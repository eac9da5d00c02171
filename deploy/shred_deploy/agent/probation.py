"""Probation: run a candidate release as the service, while `current` still names the previous one.

A probation exists only under /run, so a board that loses power boots its proven release.

1. `begin` starts the probation monitor: a systemd unit of its own, which runs a copy of the agent and so
   needs neither the desktop nor the candidate's code.
2. `monitor`, in that unit, starts the candidate and watches its heartbeat. If it passes, `current` moves.
3. `finalise` is called by systemd however the monitor ends, and leaves the service on the current release.
"""

import contextlib
import shutil
import sys
import time
import zipfile
from pathlib import Path

from shred_deploy.agent import lock, platform_info, systemd
from shred_deploy.agent.subprocesses import run
from shred_deploy.agent.timing_check import TimingCheck
from shred_deploy.shared.layout import HEARTBEAT, Release, Store, read_json, write_json

POLL_S = 0.1
FOLDER = Path("/run/shred-edge-trial")
JOB = FOLDER / "job.json"  # the monitor's instructions
CANDIDATE = FOLDER / "candidate.json"  # names the release that the service has been pointed at
START_AFTERWARDS = FOLDER / "resume"  # while this exists, the service is to run after the probation
UNIT_FILE = Path("/run/systemd/system", systemd.PROBATION_MONITOR)
UNIT_TEXT = f"""\
[Unit]
Description=shred-edge probation monitor
CollectMode=inactive-or-failed

[Service]
ExecStart={FOLDER}/python -I -B {FOLDER}/code monitor
ExecStopPost={FOLDER}/python -I -B {FOLDER}/code finalise
TimeoutStopSec=180
SyslogIdentifier=shred-edge
"""


def begin(release: str | None = None, duration_s: float = 0.0) -> None:
    """Start the probation monitor.

    Without a release, as in a HIL test, it only restores the board once this process lets go of the lock.
    """
    shutil.rmtree(FOLDER, ignore_errors=True)
    with zipfile.ZipFile(sys.path[0]) as agent:
        agent.extractall(FOLDER / "code", [name for name in agent.namelist() if name.endswith(".py")])
    (FOLDER / "python").symlink_to(platform_info.python())  # a user's path must not be parsed by systemd
    if systemd.is_up():
        START_AFTERWARDS.touch()
    write_json(JOB, {"release": release, "duration_s": duration_s})
    if not UNIT_FILE.exists() or UNIT_FILE.read_text() != UNIT_TEXT:
        UNIT_FILE.write_text(UNIT_TEXT)
        run("systemctl", "daemon-reload")
    run("systemctl", "start", systemd.PROBATION_MONITOR)


def monitor(store: Store) -> None:
    """Carry out the job that `begin` wrote. This is the probation monitor's main process."""
    job = read_json(JOB)
    if job["release"]:
        _judge(store, store.release(job["release"]), job["duration_s"])
    else:
        lock.wait_until_free()


def finalise(store: Store) -> None:
    """Stop a candidate that has not passed, and put the service back on the current release."""
    if is_pending(store):
        systemd.systemctl("stop")
    CANDIDATE.unlink(missing_ok=True)
    systemd.override_release(None)
    systemd.systemctl("start" if START_AFTERWARDS.exists() else "reset-failed")
    store.prune()


def wait() -> None:
    """Block until the probation is over, and finalised."""
    while is_monitored():
        time.sleep(2 * POLL_S)


def abort() -> bool:
    """End the probation now, and return whether there was one."""
    return is_monitored() and systemd.systemctl("stop", unit=systemd.PROBATION_MONITOR)


def is_monitored() -> bool:
    """Whether the probation monitor is at work."""
    return systemd.is_up(systemd.PROBATION_MONITOR)


def is_pending(store: Store) -> bool:
    """Whether the service is on a candidate that has not passed."""
    return candidate(store) not in (None, store.current())


def candidate(store: Store) -> Release | None:
    """The release that is on probation, or that has just passed and is not finalised yet."""
    name = read_json(CANDIDATE).get("release")
    return store.release(name) if name else None


def start_candidate(release: Release) -> bool:
    """Run `release` as the service, and return whether it started.

    The previous release is stopped before the unit changes, so that its own safe values are the ones sent.
    """
    systemd.systemctl("stop")
    write_json(CANDIDATE, {"release": release.name})
    systemd.override_release(release)
    return systemd.systemctl("start")


def _judge(store: Store, release: Release, duration_s: float) -> None:
    """Make the release current if it runs steadily, and otherwise write down why it failed."""
    if failure := _watch(release, duration_s):
        reason = systemd.with_recent_errors(f"{failure}.")
        print(f"<3>Release {release.name} failed its probation: {reason}", flush=True)  # <3>: as an error
        with contextlib.suppress(OSError):  # as on a full disk
            release.mark_failed(reason)
    else:
        store.switch(release)
        START_AFTERWARDS.touch()
        systemd.systemctl("enable", "--no-reload")
        run("sync", "--file-system", systemd.UNIT_FILE)
        print(f"Release {release.name} passed its probation.", flush=True)


def _watch(release: Release, duration_s: float) -> str:
    """Run the release, and return why it failed, or "" if it passed.

    No time limit is needed here, since systemd's watchdog ends a loop that hangs.
    """
    timing = TimingCheck(duration_s, release.info["period_s"])
    if not start_candidate(release):
        return f"it did not start ({_exit_cause()})"
    pid = int(systemd.properties()["MainPID"])
    while Path(f"/proc/{pid}").exists():
        heartbeat = read_json(HEARTBEAT)
        if heartbeat.get("pid") == pid:
            timing.add(heartbeat)
        if timing.passed or timing.failure:
            return timing.failure
        time.sleep(POLL_S)
    return f"it stopped ({_exit_cause()})"


def _exit_cause() -> str:
    unit = systemd.properties()
    return f"{unit['Result']}, status {unit['ExecMainStatus']}"

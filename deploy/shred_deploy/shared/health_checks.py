"""The checks of `doctor` that need only the standard library, on a desktop or a board.

No serial port is opened, since that would reset an Arduino.
"""

import contextlib
import os
import platform
import shutil
import socket
import stat
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TypedDict

from shred_deploy.shared.results import Finding

CPUS = Path("/sys/devices/system/cpu")
MIN_FREE_BYTES = 1 << 30
MAX_DRIFT_S = 60.0


class RigEndpoints(TypedDict):
    """What a rig file connects to, in a form that the agent can check without reading the file."""

    ports: list[str]
    brokers: list[tuple[str, int]]  # host and port


def ok(check: str, found: str) -> Finding:
    return {"check": check, "state": "ok", "found": found, "mend": ""}


def warning(check: str, found: str, fix: str) -> Finding:
    return {"check": check, "state": "warning", "found": found, "mend": fix}


def problem(check: str, found: str, fix: str) -> Finding:
    return {"check": check, "state": "problem", "found": found, "mend": fix}


def machine(disk: Path, desktop_s: float | None = None) -> list[Finding]:
    """Check Python, the clock, the CPU governor, and the free space where `disk` is."""
    python = f"Python {platform.python_version()}, {64 if sys.maxsize > 2**32 else 32}-bit, {sys.executable}."
    return [ok("python", python), clock(desktop_s), governor(), disk_space(disk)]


def clock(desktop_s: float | None) -> Finding:
    """Check that the wall clock is synchronised, and agrees with the desktop's Unix time if that is given.

    The control loop ignores the wall clock, but records and certificates depend on it.
    """
    if desktop_s is not None and abs(drift_s := time.time() - desktop_s) > MAX_DRIFT_S:
        found = f"It is {abs(drift_s):.0f} s {'ahead of' if drift_s > 0 else 'behind'} the desktop's."
        fix = f"Give the board a time server, or run there: sudo date --set=@{desktop_s:.0f}"
        return warning("clock", f"{found} Records are misdated, and certificates may be refused.", fix)
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        query = ["timedatectl", "show", "--property=NTPSynchronized", "--value"]
        if subprocess.check_output(query, stderr=subprocess.DEVNULL, timeout=10).strip() == b"no":
            fix = "Run: sudo timedatectl set-ntp true. With no network, fit a battery clock."
            return warning("clock", "No time server keeps it, so it may be wrong after a power cut.", fix)
    agreed = "" if desktop_s is None else ", as on the desktop"
    return ok("clock", f"{time.strftime('%Y-%m-%d %H:%M %Z')}{agreed}.")


def governor(cpus: Path = CPUS) -> Finding:
    """Check that no CPU lowers its frequency when idle."""
    names = {path.read_text().strip() for path in cpus.glob("cpu[0-9]*/cpufreq/scaling_governor")}
    if slow := sorted(names - {"performance"}):
        fix = (
            f"Run: echo performance | sudo tee {CPUS}/cpu*/cpufreq/scaling_governor (a Jetson: jetson_clocks)"
        )
        return warning("governor", f"{', '.join(slow)} slows an idle CPU, which makes commands late.", fix)
    return ok("governor", "performance." if names else "This system shows none.")


def disk_space(disk: Path) -> Finding:
    """Check that there is space for releases and records."""
    free = shutil.disk_usage(disk).free
    if free < MIN_FREE_BYTES:
        fix = "Make room for releases and records. `shred-edge fetch --delete` moves records off a board."
        return warning("disk", f"Only {free >> 20} MB are free.", fix)
    return ok("disk", f"{free >> 20} MB are free.")


def ports(names: Sequence[str], user: str | None, ignore_service: bool = False) -> list[Finding]:
    """Check that each serial port exists, may be opened, is not in use, and has a stable name.

    Args:
        names: The ports, as the rig file writes them.
        user: The user who must be able to open them. None skips that check.
        ignore_service: Do not count a port as in use if it is shred-edge's own service that has it open.
    """
    present = sorted(map(str, Path("/dev/serial/by-id").glob("*")))
    if not names:
        return [ok("port", f"The rig names none. Plugged in: {', '.join(present) or 'none'}.")]
    return [_port(name, user, ignore_service, present) for name in names]


def broker_port(host: str, port: int) -> Finding:
    """Check that a broker's port accepts a TCP connection."""
    try:
        socket.create_connection((host, port), timeout=3).close()
    except OSError as error:
        fix = "Start the broker, or fix its address. Mosquitto 2 needs a `listener` line for remote clients."
        return problem("broker", f"Nothing answers at {host}:{port} ({error.strerror or error}).", fix)
    return ok("broker", f"{host}:{port} takes connections. The login was not tried.")


def groups_of(user: str) -> list[int]:
    """The ids of all the groups that a user is in."""
    import pwd  # not on Windows, which imports this module too

    return os.getgrouplist(user, pwd.getpwnam(user).pw_gid)


def group_for(port: str) -> str | None:
    """The group whose members may use a serial port. None if there is none, or it grants far more."""
    with contextlib.suppress(OSError, KeyError):
        device = Path(port).stat()
        if stat.S_ISCHR(device.st_mode) and device.st_gid and device.st_mode & 0o060 == 0o060:
            group = Path(port).group()
            return None if group in ("disk", "kmem") else group
    return None


def _port(name: str, user: str | None, ignore_service: bool, present: list[str]) -> Finding:
    if "://" in name or os.name != "posix":
        return ok("port", f"{name} was not checked, since that would mean opening it.")
    if not Path(name).is_char_device():
        others = f"Plugged in: {', '.join(present)}." if present else "Nothing is in /dev/serial/by-id."
        return problem("port", f"There is no port {name}.", f"Plug the device in, or fix the name. {others}")
    if user and not _may_use(user, Path(name).stat()):
        group = group_for(name)
        fix = (
            f"sudo usermod -aG {group} {user}"
            if group
            else f"sudo chgrp dialout {name}; sudo chmod g+rw {name}"
        )
        return problem("port", f"The user {user} may not open {name}.", f"Run: {fix}. Then start it anew.")
    holders = _holders(name)
    if ignore_service:
        holders = [command for command in holders if "shred_deploy.service" not in command]
    if holders:
        fix = "Close that program. If it is getty, turn the serial console off (raspi-config, or nvgetty)."
        return problem("port", f"{name} is open in: {holders[0]}", fix)
    if stable := [each for each in present if each != name and Path(each).resolve() == Path(name)]:
        return warning("port", f"{name} may get another name when it is replugged.", f"Write {stable[0]}.")
    return ok("port", f"{name} is there, and may be used.")


def _may_use(user: str, device: os.stat_result) -> bool:
    """Whether the device's permission bits let the user read and write it."""
    import pwd

    uid = pwd.getpwnam(user).pw_uid
    shift = 6 if device.st_uid == uid else 3 if device.st_gid in groups_of(user) else 0
    return uid == 0 or device.st_mode >> shift & 0o6 == 0o6


def _holders(port: str) -> list[str]:
    """The command lines of the processes that have the port open, among those that we may inspect."""
    found, device = [], Path(port).stat()
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if any(os.path.samestat(opened.stat(), device) for opened in (process / "fd").iterdir()):
                found.append((process / "cmdline").read_text(errors="replace").replace("\0", " ").strip())
    return found

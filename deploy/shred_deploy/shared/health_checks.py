"""The checks of `doctor` that need only the standard library, on a desktop or a board."""

import contextlib
import platform
import shutil
import socket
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
FIRST_UNPRIVILEGED_PORT = 1024


class RigEndpoints(TypedDict):
    """What a rig file connects to, in a form that the agent can check without reading the file."""

    ports: list[str]
    brokers: list[tuple[str, int]]  # host and port
    network: Sequence[tuple[str, str, int]]  # the arguments of `endpoint`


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


def broker_port(host: str, port: int) -> Finding:
    """Check that a broker's port accepts a TCP connection."""
    try:
        socket.create_connection((host, port), timeout=3).close()
    except OSError as error:
        fix = "Start the broker, or fix its address. Mosquitto 2 needs a `listener` line for remote clients."
        return problem("broker", f"Nothing answers at {host}:{port} ({error.strerror or error}).", fix)
    return ok("broker", f"{host}:{port} takes connections. The login was not tried.")


def endpoint(role: str, host: str, port: int) -> Finding:
    """Check that a server takes a TCP connection, or that the service could listen for UDP on an address."""
    if role == "listen" and port < FIRST_UNPRIVILEGED_PORT:
        return problem("link", f"The service may not listen on port {port}.", "Use a port above 1023.")
    try:
        if role == "connect":
            socket.create_connection((host, port), timeout=3).close()
            return ok("link", f"{host}:{port} takes connections.")
        with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM) as listener:
            listener.bind((host, 0))  # the service itself may have the port
        return ok("link", f"{host} is an address of this board.")
    except OSError as error:
        if role == "connect":
            found = f"Nothing answers at {host}:{port} ({error.strerror or error})."
            return problem("link", found, "Switch the device on, or fix its address.")
        return problem("link", f"{host} is not an address of this board.", "Give udp one of the board's own.")

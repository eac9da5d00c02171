"""The controller's systemd service: its unit, its user, its state and its journal."""

import json
import pwd
import re
from pathlib import Path

from shred_common.errors import ShredError
from shred_deploy.agent.subprocesses import run, run_unchecked
from shred_deploy.shared.layout import HOME, PRIVATE, USER, Release
from shred_deploy.shared.port_checks import group_for
from shred_deploy.shared.results import LogEntry, LogPage

SERVICE = "shred-edge.service"
PROBATION_MONITOR = "shred-edge-trial.service"
UNIT_FILE = Path("/etc/systemd/system", SERVICE)
DROP_IN = Path("/run/systemd/system", f"{SERVICE}.d", "trial.conf")  # in memory, so a reboot clears it

EXEC_LINES = """\
ExecStart={0}/env/bin/python -I -m shred_deploy.service run {0}
ExecStopPost=-{0}/env/bin/python -I -m shred_deploy.service safe {0}
"""
UNIT_TEXT = f"""\
# Written by `shred-edge flash`. To change a setting, use `systemctl edit shred-edge`.
[Unit]
Description=shred-edge controller
# So that at shutdown the safe values leave before the network or a local broker does.
After=network.target mosquitto.service
StartLimitIntervalSec=0

[Service]
Type=notify
{EXEC_LINES.format(HOME / "current")}\
# Unlike CPUSchedulingPolicy, this lets the service start on a kernel that refuses real-time priority.
ExecStartPost=-+/usr/bin/chrt --all-tasks --fifo --pid 40 $MAINPID
Restart=always
RestartSec=1
TimeoutStartSec=120
TimeoutStopSec=20
# The loop sets the watchdog's time from its own period.
WatchdogSec=60
WatchdogSignal=SIGKILL
# Kill the controller alone. Its only child must outlive it to unlock a pseudo-terminal, and then ends.
KillMode=process
OOMScoreAdjust=-500
Environment=OPENBLAS_NUM_THREADS=1 TMPDIR=/var/lib/shred-edge
SyslogIdentifier=shred-edge

User={USER}
StateDirectory=shred-edge
StateDirectoryMode=0750
RuntimeDirectory=shred-edge
RuntimeDirectoryPreserve=yes

# Serial ports rule out PrivateDevices, DeviceAllow and ProtectClock, and links to them in /tmp PrivateTmp.
CapabilityBoundingSet=
NoNewPrivileges=yes
ProtectSystem=strict
ProtectHome=read-only
ProtectControlGroups=yes
ProtectKernelLogs=yes
ProtectKernelModules=yes
ProtectKernelTunables=yes
ProtectProc=invisible
LockPersonality=yes
RestrictAddressFamilies=AF_UNIX AF_INET AF_INET6 AF_NETLINK
RestrictNamespaces=yes
RestrictSUIDSGID=yes
SystemCallArchitectures=native
SystemCallFilter=@system-service
SystemCallErrorNumber=EPERM

[Install]
WantedBy=multi-user.target
"""


def require() -> None:
    """Raise ShredError unless this system runs systemd."""
    if not Path("/run/systemd/system").is_dir():
        raise ShredError("This system was not started by systemd. Use `shred-edge run` there instead.")


def has_user() -> bool:
    """Whether the service's user exists."""
    return any(account.pw_name == USER for account in pwd.getpwall())


def add_user(ports: list[str]) -> None:
    """Create the service's user if need be, and let it open these serial ports.

    The user joins the groups that own the ports, and dialout for ports that are not plugged in yet.
    """
    if not has_user():
        run(
            "useradd", "--system", "--user-group", "-M", "-d", "/nonexistent", "-s", "/usr/sbin/nologin", USER
        )
    groups = {"dialout", *filter(None, map(group_for, ports))}
    run("usermod", "--append", "--groups", ",".join(sorted(groups)), USER)


def add_unit() -> None:
    """Write the unit, unless it exists. One unit serves every release, so a flash never replaces it."""
    if not UNIT_FILE.exists():
        # JetPack 4's systemd does not know this set of calls, and would take it for an empty one.
        known = run_unchecked("systemd-analyze", "syscall-filter", "@system-service").returncode == 0
        text = UNIT_TEXT if known else UNIT_TEXT.replace("SystemCallFilter=@system-service\n", "")
        scratch = UNIT_FILE.with_suffix(".partial")
        scratch.write_text(text)
        run("sync", scratch)
        scratch.replace(UNIT_FILE)


def override_release(release: Release | None) -> None:
    """Point the service at `release` until the next boot, or with None at the current release again.

    An overriding release is not restarted if it dies. One for `hil` has no watchdog either, since in
    lockstep its loop waits for the simulator.
    """
    DROP_IN.unlink(missing_ok=True)
    if release:
        text = f"[Service]\nRestart=no\nExecStart=\nExecStopPost=\n{EXEC_LINES.format(release.folder)}"
        if release.spec.guest:
            text += "Type=simple\nWatchdogSec=0\n"
        DROP_IN.parent.mkdir(exist_ok=True)
        DROP_IN.write_text(text)
    run("systemctl", "daemon-reload")


def systemctl(command: str, *arguments: str, unit: str = SERVICE) -> bool:
    """Run a systemctl command on a unit, and return whether it succeeded."""
    return run_unchecked("systemctl", command, *arguments, unit).returncode == 0


def properties(unit: str = SERVICE) -> dict[str, str]:
    """Those of a unit's properties that the agent uses, under systemd's names."""
    wanted = "ActiveState,UnitFileState,MainPID,NRestarts,InvocationID,Result,ExecMainStatus"
    lines = run("systemctl", "show", f"--property={wanted}", unit).splitlines()
    return {name: value for name, _, value in (line.partition("=") for line in lines)}


def is_up(unit: str = SERVICE) -> bool:
    """Whether a unit is running, starting, stopping, or waiting to restart."""
    return properties(unit)["ActiveState"] not in ("inactive", "failed")


def journal(*filters: str) -> LogPage:
    """Read the entries that match journalctl's `filters`."""
    run_unchecked("journalctl", "--sync")
    output = run_unchecked("journalctl", "--output=json", "--all", *filters).stdout
    rows = [json.loads(line) for line in output.splitlines()]
    entries: list[LogEntry] = [
        {
            "time": int(row["__REALTIME_TIMESTAMP"]) / 1e6,
            "priority": int(row.get("PRIORITY", 6)),
            "message": _printable(row.get("MESSAGE") or ""),
        }
        for row in rows
    ]
    return {"entries": entries, "cursor": rows[-1]["__CURSOR"] if rows else None}


def with_recent_errors(headline: str) -> str:
    """The headline, then the warnings and errors of the service's latest start, each once and indented."""
    invocation = properties()["InvocationID"]
    page = journal(f"_SYSTEMD_INVOCATION_ID={invocation}", "--priority=warning", "--lines=20")
    private_folder = re.compile(rf"{HOME}/releases/[^/]+/{PRIVATE}/")  # it means nothing to the user
    messages = dict.fromkeys(private_folder.sub("", entry["message"]) for entry in page["entries"])
    return "\n  ".join([headline, *messages])


def _printable(message: str | list[int]) -> str:
    """Escape a message that the journal gives as bytes, as it does any that it cannot print."""
    return message if isinstance(message, str) else ascii(bytes(message).decode(errors="replace"))[1:-1]

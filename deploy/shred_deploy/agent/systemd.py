"""The service as systemd knows it."""

import json
import pwd
from pathlib import Path
from typing import Any

from shred_common.errors import ShredError
from shred_deploy.agent.subprocesses import attempt, run
from shred_deploy.shared.health_checks import group_for
from shred_deploy.shared.layout import HOME, USER, Release

SERVICE = "shred-edge.service"
UNIT = Path("/etc/systemd/system", SERVICE)
OVERRIDE = Path("/run/systemd/system", f"{SERVICE}.d", "trial.conf")  # in memory: gone after a restart

COMMANDS = """\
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
{COMMANDS.format(HOME / "current")}\
# Unlike CPUSchedulingPolicy, this lets the service start on a kernel that refuses real-time priority.
ExecStartPost=-+/usr/bin/chrt --all-tasks --fifo --pid 40 $MAINPID
Restart=always
RestartSec=1
TimeoutStartSec=120
TimeoutStopSec=20
# The loop sets the watchdog's time from its own period.
WatchdogSec=60
WatchdogSignal=SIGKILL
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
    if not Path("/run/systemd/system").is_dir():
        raise ShredError("This system was not started by systemd. Use `shred-edge run` there instead.")


def add_user(ports: list[str]) -> None:
    """In the groups that own the rig's ports, and in dialout for those that are not plugged in yet."""
    if USER not in {account.pw_name for account in pwd.getpwall()}:
        run(
            "useradd", "--system", "--user-group", "-M", "-d", "/nonexistent", "-s", "/usr/sbin/nologin", USER
        )
    groups = {"dialout", *filter(None, map(group_for, ports))}
    run("usermod", "--append", "--groups", ",".join(sorted(groups)), USER)


def add_unit() -> None:
    """It belongs to the layout and serves every release, so a flash never replaces it."""
    if not UNIT.exists():
        # JetPack 4's systemd does not know this set of calls, and would take it for an empty one.
        known = attempt("systemd-analyze", "syscall-filter", "@system-service").returncode == 0
        text = UNIT_TEXT if known else UNIT_TEXT.replace("SystemCallFilter=@system-service\n", "")
        (scratch := UNIT.with_suffix(".partial")).write_text(text)
        run("sync", scratch)
        scratch.replace(UNIT)


def point_at(release: Release | None) -> None:
    """Until the board restarts, the service is this release, with one life. None: the current one again."""
    OVERRIDE.unlink(missing_ok=True)
    if release:
        text = f"[Service]\nRestart=no\nExecStart=\nExecStopPost=\n{COMMANDS.format(release.folder)}"
        OVERRIDE.parent.mkdir(exist_ok=True)
        OVERRIDE.write_text(text + ("Type=simple\nWatchdogSec=0\n" if release.spec.guest else ""))
    run("systemctl", "daemon-reload")


def tell(verb: str, *arguments: str, unit: str = SERVICE) -> bool:
    return attempt("systemctl", verb, *arguments, unit).returncode == 0


def show(unit: str = SERVICE) -> dict[str, str]:
    wanted = "ActiveState,UnitFileState,MainPID,NRestarts,InvocationID,Result,ExecMainStatus"
    lines = run("systemctl", "show", f"--property={wanted}", unit).splitlines()
    return {name: value for name, _, value in (line.partition("=") for line in lines)}


def is_up(unit: str = SERVICE) -> bool:
    """Also while it starts, stops, or waits to start again."""
    return show(unit)["ActiveState"] not in ("inactive", "failed")


def journal(*filters: str) -> list[dict[str, Any]]:
    attempt("journalctl", "--sync")
    entries = map(json.loads, attempt("journalctl", "--output=json", "--all", *filters).stdout.splitlines())
    return [
        {
            "time": int(entry["__REALTIME_TIMESTAMP"]) / 1e6,
            "priority": int(entry.get("PRIORITY", 6)),
            "message": _text(entry.get("MESSAGE") or ""),
            "cursor": entry["__CURSOR"],
        }
        for entry in entries
    ]


def _text(message: str | list[int]) -> str:
    """The journal gives bytes for what it cannot print."""
    return message if isinstance(message, str) else ascii(bytes(message).decode(errors="replace"))[1:-1]

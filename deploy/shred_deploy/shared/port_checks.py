"""The checks of `doctor` on serial ports, which need only the standard library.

No port is opened, since that would reset an Arduino.
"""

import contextlib
import os
import stat
from collections.abc import Iterator, Sequence
from pathlib import Path

from shred_common.usb_adapters import UsbAdapter, ambiguity, is_by_id
from shred_deploy.shared.health_checks import ok, problem, warning
from shred_deploy.shared.results import Finding

SERVICE_MARKS = ("shred_deploy.service", "shred-edge port unlocker")  # in its processes' command lines


def ports(names: Sequence[str], user: str | None, ignore_service: bool = False) -> list[Finding]:
    """Check that each serial port exists, may be opened, is not in use, has a stable name and adds no delay.

    Args:
        names: The ports, as the rig file writes them.
        user: The user who must be able to open them. None skips that check.
        ignore_service: Do not count a port as in use if it is shred-edge's own service that has it open.
    """
    present = sorted(map(str, Path("/dev/serial/by-id").glob("*")))
    if not names:
        return [ok("port", f"The rig names none. Plugged in: {', '.join(present) or 'none'}.")]
    return [*(_port(name, user, ignore_service, present) for name in names), *_latencies(names)]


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
        holders = [command for command in holders if not any(mark in command for mark in SERVICE_MARKS)]
    if holders:
        fix = "Close that program. If it is getty, turn the serial console off (raspi-config, or nvgetty)."
        return problem("port", f"{name} is open in: {holders[0]}", fix)
    if shared_name := ambiguity(name):
        return problem("port", *shared_name)
    adapter = UsbAdapter.behind(name)
    if adapter and (stable := adapter.stable_name()):
        if is_by_id(name) and not is_by_id(stable):
            return warning(
                "port", f"A second adapter of this kind would take over {name}.", f"Write {stable}."
            )
        if not Path(name).is_symlink():
            return warning("port", f"{name} may get another name when it is replugged.", f"Write {stable}.")
    return ok("port", f"{name} is there, and may be used.")


def _latencies(names: Sequence[str]) -> Iterator[Finding]:
    """Find the FTDI adapters that hold readings back."""
    for name in names:
        if (adapter := UsbAdapter.behind(name)) and adapter.latency_ms > 1:
            rule = 'ACTION=="add", SUBSYSTEM=="usb-serial", DRIVER=="ftdi_sio", ATTR{latency_timer}="1"'
            yield warning(
                "latency",
                f"The FTDI adapter at {name} holds readings back for up to {adapter.latency_ms} ms.",
                "The controller asks for 1 ms as it opens the port. To be sure of that, put this line in "
                f"/etc/udev/rules.d/99-ftdi.rules, and plug the adapter in again: {rule}",
            )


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
            # A descriptor may close while we look, as the one for this very listing does.
            opened = (each.stat() for each in (process / "fd").iterdir() if each.is_char_device())
            if any(os.path.samestat(each, device) for each in opened):
                found.append((process / "cmdline").read_text(errors="replace").replace("\0", " ").strip())
    return found

"""`doctor` on a board."""

import pwd
from typing import Any

from shred_common.errors import ShredError
from shred_deploy.agent.status import status
from shred_deploy.agent.subprocesses import ask_release
from shred_deploy.shared import health_checks
from shred_deploy.shared.health_checks import Finding, fine, problem, warning
from shred_deploy.shared.layout import USER, Store


def doctor(store: Store, desktop_s: float, wiring: dict[str, Any] | None) -> list[Finding]:
    """`wiring`: the ports and brokers of a rig file that is not flashed yet. Else the release's are taken."""
    found = [*health_checks.machine(store.home.parent, desktop_s), *_service(store)]
    if release := store.current():
        try:
            examined = ask_release(release, "doctor")
        except ShredError as error:
            fix = "Flash again, with --rebuild."
            found.append(problem("interpreter", f"Release {release.name} cannot run: {error}", fix))
        else:
            found += examined["interpreter"] + ([] if wiring else examined["brokers"])
    ports = wiring["ports"] if wiring else release.spec.ports if release else []
    user = USER if not wiring and any(account.pw_name == USER for account in pwd.getpwall()) else None
    found += health_checks.ports(ports, user, ours=True)
    return found + [health_checks.listener(*broker) for broker in (wiring["brokers"] if wiring else [])]


def _service(store: Store) -> list[Finding]:
    try:
        now = status(store)
    except ShredError as error:
        return [problem("service", str(error), "Use a system with systemd, such as Raspberry Pi OS.")]
    if not now["release"]:
        return [fine("service", "systemd is there, and nothing has been flashed yet.")]
    if not now["running"] and now["service"] == "inactive":
        return [warning("service", f"Release {now['release']} is stopped.", "Use `shred-edge start`.")]
    if not now["running"]:
        return [problem("service", f"Release {now['release']} does not stay up.", "See `shred-edge logs`.")]
    found = [fine("service", f"Release {now['release']} is running, in mode {now['mode']}.")]
    if now["unheard"]:
        fix = "Connect them, and compare the rig file with what `shred-edge sniff` shows."
        found.append(warning("sensors", f"Not heard: {', '.join(now['unheard'])}.", fix))
    if not now["real_time"]:
        fix = (
            "On a kernel with RT_GROUP_SCHED, run: sudo sysctl kernel.sched_rt_runtime_us=-1, and restart it."
        )
        found.append(warning("service", "The kernel refused it real-time priority.", fix))
    return found

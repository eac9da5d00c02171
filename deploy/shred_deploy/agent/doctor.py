"""The checks that `doctor HOST` makes on a board."""

from collections.abc import Sequence

from shred_common.errors import ShredError
from shred_deploy.agent import systemd
from shred_deploy.agent.status import status
from shred_deploy.agent.subprocesses import run_job
from shred_deploy.shared import health_checks, port_checks
from shred_deploy.shared.health_checks import RigEndpoints, ok, problem, warning
from shred_deploy.shared.layout import USER, Release, Store
from shred_deploy.shared.results import Finding


def doctor(store: Store, desktop_s: float, endpoints: RigEndpoints | None) -> list[Finding]:
    """Check the machine, the service, the current release, and a rig's ports and brokers.

    Args:
        store: The board's releases.
        desktop_s: The desktop's Unix time, with which the board's clock is compared.
        endpoints: Those of a rig file that is not flashed yet. With None, the current release's are checked.
    """
    findings = [*health_checks.machine(store.home.parent, desktop_s), *_check_service(store)]
    release = store.current()
    if release:
        findings += _check_release(release, with_rig=not endpoints)
    if endpoints:
        findings += _check_ports(endpoints["ports"], user=None)  # a flash gives the service's user access
        findings += [health_checks.broker_port(host, port) for host, port in endpoints["brokers"]]
        findings += [health_checks.endpoint(*each) for each in endpoints["network"]]
    else:
        findings += _check_ports(release.spec.ports if release else [], USER if systemd.has_user() else None)
    return findings


def _check_ports(ports: Sequence[str], user: str | None) -> list[Finding]:
    return port_checks.ports(ports, user, ignore_service=True)


def _check_release(release: Release, with_rig: bool) -> list[Finding]:
    """Have the release check itself, since the agent has neither its engine nor an MQTT client."""
    try:
        findings: dict[str, list[Finding]] = run_job(release, "doctor")
    except ShredError as error:
        fix = "Flash again, with --rebuild."
        return [problem("interpreter", f"Release {release.name} cannot run: {error}", fix)]
    of_rig = findings["brokers"] + findings.get("limits", [])  # an older release checks no limits
    return findings["interpreter"] + (of_rig if with_rig else [])


def _check_service(store: Store) -> list[Finding]:
    try:
        now = status(store)
    except ShredError as error:
        return [problem("service", str(error), "Use a system with systemd, such as Raspberry Pi OS.")]
    if not now["release"]:
        return [ok("service", "systemd is there, and nothing has been flashed yet.")]
    if not now["running"] and now["service"] == "inactive":
        return [warning("service", f"Release {now['release']} is stopped.", "Use `shred-edge start`.")]
    if not now["running"]:
        return [problem("service", f"Release {now['release']} does not stay up.", "See `shred-edge logs`.")]
    findings = [ok("service", f"Release {now['release']} is running, in mode {now['mode']}.")]
    if now["unheard"]:
        fix = "Connect them, and compare the rig file with what `shred-edge sniff` shows."
        findings.append(warning("sensors", f"Not heard: {', '.join(now['unheard'])}.", fix))
    if not now["real_time"]:
        fix = (
            "On a kernel with RT_GROUP_SCHED, run: sudo sysctl kernel.sched_rt_runtime_us=-1, and restart it."
        )
        findings.append(warning("service", "The kernel refused it real-time priority.", fix))
    return findings

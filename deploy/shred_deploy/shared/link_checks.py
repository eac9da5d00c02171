"""The check of `doctor` that opens a link and reads its sensors, for the types of link that allow it."""

import math

from shred_bridge.config.model import RigFile
from shred_bridge.links.settings import LinkSettings
from shred_bridge.links.trial import try_link
from shred_deploy.shared.health_checks import ok, problem, warning
from shred_deploy.shared.port_checks import ports
from shred_deploy.shared.results import Finding

LISTEN_S = 2.0


def links(rigfile: RigFile) -> list[Finding]:
    """Try each link that is safe to try, unless its serial port is absent or in use. No command is sent."""
    return [
        _link(rigfile, settings)
        for settings in rigfile.links.values()
        if settings.SAFE_TO_TRY
        and all(finding["state"] != "problem" for finding in ports(settings.serial_ports, user=None))
    ]


def _link(rigfile: RigFile, settings: LinkSettings) -> Finding:
    subject, sensors = f'Link "{settings.name}"', rigfile.sensors_on(settings.name)
    readbacks = list(filter(None, map(settings.readback, rigfile.actuators_on(settings.name))))
    trial = try_link(settings, [*sensors, *readbacks], LISTEN_S)
    if trial.fault:
        cause, _, fix = trial.fault.partition(". ")
        return problem("link", f"{subject}: {cause.removesuffix('.')}.", fix or "Check the device.")

    values = {each.name: trial.values.get(each.name, math.nan) * each.scale + each.offset for each in sensors}
    unheard = ", ".join(each.name for each in sensors if math.isnan(values[each.name]) and not each.hold)
    heard = ", ".join(f"{name} = {value:g}" for name, value in values.items() if not math.isnan(value))
    outcome = f"gives no {unheard}" if unheard else f"gives {heard or 'no readings'}"
    if trial.dropped:
        cause, _, fix = trial.dropped[0].partition(". ")
        finding = problem if unheard or (readbacks and not trial.values) else warning
        return finding("link", f"{subject} {outcome}. It dropped {cause}.", f"{fix or 'Check the device'}.")
    if unheard:
        return warning("link", f"{subject} {outcome}.", "Start the device, and check where it sends.")
    return ok("link", f"{subject} {outcome}." if heard else f"{subject} opens.")

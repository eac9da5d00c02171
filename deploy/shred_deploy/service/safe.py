"""Safe values, from a new process, after the service has died without sending its own."""

import logging
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from shred_bridge.config.model import BrokerSettings, RigFile
from shred_bridge.links.serial.link import BOOT_S
from shred_bridge.rig import FLUSH_S, Rig
from shred_common.arrays import Float32
from shred_common.errors import ShredError
from shred_deploy.shared import rig_secrets
from shred_deploy.shared.layout import BUNDLE, PRIVATE, Release
from shred_runtime.bundle.archive import Bundle
from shred_runtime.control.actuators import Actuators

log = logging.getLogger(__name__)


def main(release: Release) -> None:
    """Each link by itself, so that one that is down neither holds up nor stops the others."""
    bundle, rigfile = Bundle.load(release.folder / BUNDLE), rig_secrets.load(release.folder / PRIVATE)
    values, period_s = Actuators(bundle, rigfile).safe(), bundle.manifest.period_s
    links = {actuator.link for actuator in rigfile.actuators.values()}
    with ThreadPoolExecutor(len(links) or 1) as pool:
        list(pool.map(lambda link: _send(rigfile, link, values, period_s), links))


def _send(rigfile: RigFile, name: str, values: dict[str, Float32], period_s: float) -> None:
    link, boot_s = rigfile.links[name], 0.0
    if isinstance(link, BrokerSettings):
        link = replace(link, status="")  # the broker has said `offline` for us, and that should stand
    else:
        boot_s = BOOT_S if link.boot_s is None else link.boot_s
    sensors = {key: sensor for key, sensor in rigfile.sensors.items() if sensor.link == name}
    alone = RigFile(rigfile.path, {name: link}, sensors, rigfile.actuators)
    try:
        with Rig(alone, list(sensors), {key: each.size for key, each in values.items()}, period_s) as rig:
            rig.send(values)
            rig.idle(boot_s + 0.25 - FLUSH_S)  # opening a port may reset its device, and they wait for it
            sent = not rig.dropped.get(name, {}).get("unsent")
    except ShredError as error:
        log.error("No safe values could be sent. %s", error)
    else:
        log.info('%s on link "%s".', "Sent safe values" if sent else "No safe values could be sent", name)

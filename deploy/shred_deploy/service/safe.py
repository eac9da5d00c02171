"""The `safe` job: send the actuators their safe values, after the service has died without doing so."""

import logging
from concurrent.futures import ThreadPoolExecutor

from shred_bridge.config.model import RigFile
from shred_bridge.output_port import OutputPort
from shred_common.arrays import Float32
from shred_common.errors import ShredError
from shred_deploy.shared import rig_secrets
from shred_deploy.shared.layout import BUNDLE, PRIVATE, Release
from shred_runtime.bundle.archive import Bundle
from shred_runtime.control.actuators import Actuators

log = logging.getLogger(__name__)


def main(release: Release) -> None:
    """Send on each link from its own thread, so that a link that is down cannot hold up the others."""
    bundle, rigfile = Bundle.load(release.folder / BUNDLE), rig_secrets.load(release.folder / PRIVATE)
    safe, period_s = Actuators(bundle, rigfile).safe(), bundle.manifest.period_s
    values = rigfile.with_applied({name: safe[name] for name in rigfile.written(release.spec.shadow)})
    links = [
        link for link in rigfile.links if any(each.name in values for each in rigfile.actuators_on(link))
    ]
    with ThreadPoolExecutor(len(links) or 1) as pool:
        list(pool.map(lambda link: _send(rigfile, link, values, period_s), links))


def _send(rigfile: RigFile, name: str, values: dict[str, Float32], period_s: float) -> None:
    widths = {key: each.size for key, each in values.items()}
    actuators = [actuator for actuator in rigfile.actuators_on(name) if actuator.name in values]
    try:
        # An output port publishes no status, so the `offline` that the broker published as our will stands.
        with OutputPort(rigfile, name, actuators, widths, period_s) as output:
            if output.close(values):
                log.info('Sent safe values on link "%s".', name)
    except ShredError as error:
        log.error("No safe values could be sent. %s", error)

"""What `doctor` can learn only with the runtime's own libraries: on the desktop, or as a board's service."""

from collections.abc import Iterable
from importlib import import_module

from shred_bridge.config.model import RigFile
from shred_bridge.links.base import LinkDown
from shred_bridge.links.mqtt.blocking_client import BlockingClient
from shred_bridge.links.mqtt.connect import Broker
from shred_bridge.links.mqtt.settings import BrokerSettings
from shred_common.errors import ShredError
from shred_deploy.shared import rig_secrets
from shred_deploy.shared.health_checks import Finding, fine, problem, warning
from shred_deploy.shared.layout import BUNDLE, PRIVATE, Release
from shred_runtime.bundle.archive import Bundle
from shred_runtime.inference.engine_selection import load_verified_runner
from shred_runtime.inference.engines import ENGINES, engines_for, package_of


def main(release: Release) -> dict[str, list[Finding]]:
    load_verified_runner(
        Bundle.load(release.folder / BUNDLE), release.info["precision"], release.info["engine"]
    )
    found = f"{release.info['precision']} on {release.info['engine']} reproduces the golden vectors."
    rigfile = rig_secrets.load(release.folder / PRIVATE)
    return {"interpreter": [fine("interpreter", found)], "brokers": list(map(login, brokers(rigfile)))}


def interpreter() -> Finding:
    name = engines_for("auto", "float32")[0]
    if name == "numpy":
        fix = "Run: pip install ai-edge-litert. Where it has no wheel, try tflite-runtime."
        return warning("interpreter", "There is only the NumPy engine, which cannot run int8.", fix)
    try:
        import_module(ENGINES[name])
    except (ImportError, OSError) as error:
        fix = f"Run: pip install --force-reinstall {package_of(name)}. tflite-runtime needs NumPy below 2."
        return problem("interpreter", f"{name} is installed, and does not load ({error}).", fix)
    return fine("interpreter", f"{name} loads.")


def brokers(rigfile: RigFile) -> Iterable[BrokerSettings]:
    named = [
        *(link.broker for link in rigfile.links.values()),
        rigfile.telemetry and rigfile.telemetry.broker,
    ]
    return dict.fromkeys(broker for broker in named if broker)


def login(settings: BrokerSettings) -> Finding:
    """Under a client id of its own and with no will, so a running controller is not disturbed."""
    try:
        BlockingClient(Broker(settings)).close()
    except (LinkDown, ShredError) as error:
        cause, _, fix = str(error).partition(". ")
        return problem("broker", f'Link "{settings.name}": {cause}.', fix)
    return fine("broker", f"{settings.url} lets us in.")

"""The checks of `doctor` that need the runtime's libraries: the inference engine and the MQTT client.

The agent has neither, so on a board they are made by the release itself (`shred_deploy.service.doctor`).
"""

from collections.abc import Iterable
from importlib import import_module

from shred_bridge.config.model import RigFile
from shred_bridge.links.base import LinkDown
from shred_bridge.links.mqtt.blocking_client import BlockingClient
from shred_bridge.links.mqtt.connect import Broker
from shred_bridge.links.mqtt.settings import BrokerSettings
from shred_common.errors import ShredError
from shred_deploy.shared.health_checks import ok, problem, warning
from shred_deploy.shared.results import Finding
from shred_runtime.inference.engines import ENGINES, engines_for, package_of


def interpreter() -> Finding:
    """Check that the best inference engine that is installed can be imported."""
    name = engines_for("auto", "float32")[0]
    if name == "numpy":
        fix = "Run: pip install ai-edge-litert. Where it has no wheel, try tflite-runtime."
        return warning("interpreter", "There is only the NumPy engine, which cannot run int8.", fix)
    try:
        import_module(ENGINES[name])
    except (ImportError, OSError) as error:
        fix = f"Run: pip install --force-reinstall {package_of(name)}. tflite-runtime needs NumPy below 2."
        return problem("interpreter", f"{name} is installed, and does not load ({error}).", fix)
    return ok("interpreter", f"{name} loads.")


def brokers_of(rigfile: RigFile) -> Iterable[BrokerSettings]:
    """The brokers of a rig's links and of its telemetry, each once."""
    named = [
        *(link.broker for link in rigfile.links.values()),
        rigfile.telemetry and rigfile.telemetry.broker,
    ]
    return dict.fromkeys(broker for broker in named if broker)


def broker_login(settings: BrokerSettings) -> Finding:
    """Log in to a broker, with a client id of its own and no will, so as not to disturb a controller."""
    try:
        BlockingClient(Broker(settings)).close()
    except (LinkDown, ShredError) as error:
        cause, _, fix = str(error).partition(". ")
        return problem("broker", f'Link "{settings.name}": {cause}.', fix)
    return ok("broker", f"{settings.url} lets us in.")

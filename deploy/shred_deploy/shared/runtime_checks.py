"""The checks of `doctor` that need the runtime's libraries: the inference engine and the MQTT client.

The agent has neither, so on a board they are made by the release itself (`shred_deploy.service.doctor`).
"""

from collections.abc import Iterable
from contextlib import closing
from importlib import import_module

from shred_bridge.config.model import RigFile
from shred_bridge.config.warnings import limit_warnings
from shred_bridge.links.base import LinkDown
from shred_bridge.links.mqtt.acl import denied_topics
from shred_bridge.links.mqtt.blocking_client import BlockingClient, Subscription
from shred_bridge.links.mqtt.connect import Broker
from shred_bridge.links.mqtt.ownership import owner_topic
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
        if name == "litert" and "GLIBC" in str(error):
            fix = "Later releases need glibc 2.34 on ARM. Run: pip install ai-edge-litert==2.1.0"
        return problem("interpreter", f"{name} is installed, and does not load ({error}).", fix)
    return ok("interpreter", f"{name} loads.")


def brokers_of(rigfile: RigFile) -> Iterable[BrokerSettings]:
    """The brokers of a rig's links and of its telemetry, each once."""
    named = [
        *(link.broker for link in rigfile.links.values()),
        rigfile.telemetry and rigfile.telemetry.broker,
    ]
    return dict.fromkeys(broker for broker in named if broker)


def limits(rigfile: RigFile) -> list[Finding]:
    """Find the actuators whose commands are not bounded."""
    return [warning("limits", f"The {found}", fix) for found, fix in limit_warnings(rigfile)]


def brokers(rigfile: RigFile) -> list[Finding]:
    """Check the login and the permissions on each broker, with nothing that could disturb a controller."""
    findings = []
    for settings in brokers_of(rigfile):
        try:
            findings.append(_broker(rigfile, settings))
        except (LinkDown, ShredError) as error:
            cause, _, fix = str(error).partition(". ")
            findings.append(problem("broker", f'Link "{settings.name}": {cause}.', fix))
    return findings


def _broker(rigfile: RigFile, settings: BrokerSettings) -> Finding:
    broker, url, link = Broker(settings.secondary()), settings.url, settings.name
    BlockingClient(broker).close()
    if read := list(dict.fromkeys(sensor.topic for sensor in rigfile.sensors_on(link) if sensor.topic)):
        with closing(Subscription(broker, read, lambda *_: None)) as subscription:
            if subscription.refused:
                raise broker.forbidden(subscription.refused[0])

    commands = [actuator.topic or "" for actuator in rigfile.actuators_on(link)]
    others = [settings.status, *(estimate.topic for estimate in rigfile.estimates_on(link))]
    others += map(owner_topic, rigfile.actuators_on(link))
    if (telemetry := rigfile.telemetry) and telemetry.broker == settings:
        others += [f"{telemetry.topic}/{leaf}" for leaf in (telemetry.ABOUT, telemetry.TICKS)]
    denied = denied_topics(broker, filter(None, [*commands, *others]))
    if denied:
        found, fix = f"{url} drops what we publish on {', '.join(denied)}.", "Allow writing in its ACL."
        if settings.client_id:  # which we cannot use here, since it would evict a running controller
            return warning("broker", found, f"{fix} If that goes by client id, `run` will check it instead.")
        return (problem if set(denied) & set(commands) else warning)("broker", found, fix)
    if denied is None and commands:
        found = f"{url} lets us in, but cannot be asked whether it would pass commands on."
        return warning("broker", found, f"See that its ACL allows writing on {', '.join(commands)}.")
    return ok("broker", f"{url} lets us in, and takes our commands." if commands else f"{url} lets us in.")

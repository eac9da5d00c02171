"""What no two entries of a rig file may share: a name, a port or a topic."""

from shred_bridge.config.model import BrokerSettings, RigFile, Sensor, SerialSettings
from shred_bridge.readings.timestamps import stamp_channel
from shred_common.errors import InputError


class _Owners(dict[object, str]):
    def claim(self, resource: object, owner: str, noun: str) -> None:
        if self.setdefault(resource, owner) != owner:
            raise InputError(f"{self[resource]} and {owner} have the same {noun}. Give each its own.")


def refuse_clashes(rigfile: RigFile) -> None:
    _within_control(rigfile)
    _beside_control(rigfile)


def _within_control(rigfile: RigFile) -> None:
    owners, stamped = _Owners(), dict[str, Sensor]()
    for sensor in rigfile.sensors.values():
        owners[sensor.name] = owners[sensor.link, sensor.topic] = f'sensor "{sensor.name}"'
        if (first := stamped.setdefault(stamp_channel(sensor).name, sensor)).stamp_unit != sensor.stamp_unit:
            raise InputError(
                f'sensors "{first.name}" and "{sensor.name}" share a stamp. Give both one stamp_unit.'
            )
    for link in rigfile.links.values():
        if isinstance(link, SerialSettings):
            owners.claim(("port", link.port, None), f'link "{link.name}"', "port")
        elif link.status:
            owners.claim((link.name, link.status), f'the status of link "{link.name}"', "topic")
    for actuator in rigfile.actuators.values():
        owners.claim(actuator.name, f'actuator "{actuator.name}"', "name")
        if actuator.topic and actuator.template is None:  # templates can tell commands on one topic apart
            owners.claim((actuator.link, actuator.topic), f'actuator "{actuator.name}"', "topic")


def _beside_control(rigfile: RigFile) -> None:
    """No estimate or telemetry may pass for a command or a reading, whichever link names the broker."""
    brokers = {name: link for name, link in rigfile.links.items() if isinstance(link, BrokerSettings)}
    owners = _Owners({(b.url, b.status): f'the status of link "{b.name}"' for b in brokers.values()})
    for noun, entries in ("sensor", rigfile.sensors), ("actuator", rigfile.actuators):
        for entry in entries.values():
            if entry.topic:
                owners[brokers[entry.link].url, entry.topic] = f'{noun} "{entry.name}"'
    for estimate in rigfile.estimates.values():
        if estimate.topic:
            owners.claim((brokers[estimate.link].url, estimate.topic), f'estimate "{estimate.name}"', "topic")
    if telemetry := rigfile.telemetry:
        for leaf in telemetry.ABOUT, telemetry.TICKS:
            owners.claim((telemetry.broker.url, f"{telemetry.topic}/{leaf}"), "telemetry", "topic")

"""Refuse a rig file in which two entries share a name, a port, a topic or another resource."""

from collections.abc import Iterator

from shred_bridge.channels import Sensor, stamp_channel
from shred_bridge.config.model import RigFile
from shred_bridge.links.settings import Claim
from shred_common.errors import InputError


def check_conflicts(rigfile: RigFile) -> None:
    """Raise `InputError` at the first conflict. Each link type says which resources its entries claim."""
    _check_stamp_units(rigfile)
    claims = list(_claims(rigfile))
    owners = {(claim.kind, claim.resource): claim.owner for claim in claims if claim.shared}
    for kind, resource, owner, shared in claims:
        if not shared and (first := owners.setdefault((kind, resource), owner)) != owner:
            raise InputError(f"{first} and {owner} have the same {kind}. Give each its own.")


def _claims(rigfile: RigFile) -> Iterator[Claim]:
    for name in rigfile.inputs:
        yield Claim("name", name, f'sensor "{name}"')
    for name in rigfile.with_applied(rigfile.actuators):
        yield Claim("name", name, f'actuator "{name}"')
    # An incumbent that drives an actuator itself may be heard in that actuator's place, which we then leave.
    overheard = [incumbent.channel for incumbent in rigfile.incumbents.values() if incumbent.direct]
    for name, link in rigfile.links.items():
        sensors = [sensor for sensor in rigfile.sensors_on(name) if sensor not in overheard]
        yield from link.claims(sensors, rigfile.actuators_on(name), rigfile.estimates_on(name))
    if requests := rigfile.requests:
        yield requests.broker.topic_claim(requests.topic, "requests")
    if telemetry := rigfile.telemetry:
        for leaf in telemetry.ABOUT, telemetry.TICKS:
            yield telemetry.broker.topic_claim(f"{telemetry.topic}/{leaf}", "telemetry")


def _check_stamp_units(rigfile: RigFile) -> None:
    first_with_stamp: dict[str, Sensor] = {}
    for sensor in rigfile.sensors.values():
        first = first_with_stamp.setdefault(stamp_channel(sensor).name, sensor)
        if first.stamp_unit != sensor.stamp_unit:
            raise InputError(
                f'sensors "{first.name}" and "{sensor.name}" share a stamp. Give both one stamp_unit.'
            )

"""Read a rig file, and refuse every mistake that can be seen without a bundle or the hardware.

This module reads the keys that mean the same on every link. Each link type reads its own.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from shred_bridge.channels import UNITS_S, Actuator, Sensor
from shred_bridge.config.conflicts import check_conflicts
from shred_bridge.config.model import Incumbent, RigFile
from shred_bridge.config.safety import read_budget, read_request_topic, read_safety
from shred_bridge.config.telemetry import read_telemetry
from shred_bridge.links.registry import read_link
from shred_bridge.links.settings import LinkSettings, read_field
from shred_common.errors import suggest
from shred_common.text_files import read_toml
from shred_common.toml_table import TomlTable

VERSION = 1
VALUE_KEYS = ["scale", "offset", "valid", "hold", "unit"]
OUTPUT_KEYS = ["output", "index", "weights", "encoding"]
LIMIT_KEYS = ["min", "max", "slew", "safe"]
SHARING_KEYS = ["incumbent", "applied"]
NOT_FOR_SET_POINTS = ["stamp", "stamp_unit", "screen", "budget"]

Links = Mapping[str, LinkSettings]


def load_rig(path: Path) -> RigFile:
    """Read and check a rig file. No link is opened.

    Raises:
        InputError: The file is unreadable or has a mistake. The message names the entry and the fix.
    """
    top = TomlTable(path, "", read_toml(path))
    if (version := top.count("version", VERSION, most=10**9)) > VERSION:
        top.refuse(f"is version {version}, and this release reads version {VERSION}. Upgrade shred-edge.")
    top.allow(["version", "links", "sensors", "actuators", "estimates", "safety", "telemetry"])

    links = {name: read_link(name, table) for name, table in top.tables("links", "link")}
    sensors = {name: _sensor(name, table, links) for name, table in top.tables("sensors", "sensor")}
    tables = dict(top.tables("actuators", "actuator"))
    actuators = {name: _actuator(name, table, links, also=SHARING_KEYS) for name, table in tables.items()}
    if not sensors:
        top.refuse("has no sensors. Add a [sensors] table; `shred-edge sniff` prints one to start from.")
    control_links = {sensor.link for sensor in sensors.values()}
    control_links |= {actuator.link for actuator in actuators.values()}
    estimates = {
        name: _estimate(name, table, links, control_links)
        for name, table in top.tables("estimates", "estimate")
    }
    safety, telemetry = (TomlTable(path, key, top.get(key, dict, {})) for key in ("safety", "telemetry"))
    falls_back = safety.entries.get("fallback") == "incumbent"
    incumbents = {
        name: _incumbent(actuators[name], table.inner("incumbent"), links, falls_back)
        for name, table in tables.items()
        if "incumbent" in table
    }
    applied = {
        name: _applied(actuators[name], table.inner("applied"), links)
        for name, table in tables.items()
        if "applied" in table
    }
    rigfile = RigFile(
        path,
        links,
        sensors,
        actuators,
        read_safety(safety, sensors, incumbents),
        estimates,
        read_telemetry(telemetry, links),
        incumbents,
        applied,
        read_request_topic(safety, links),
    )
    top.check(check_conflicts, rigfile)
    return rigfile


def _link_of(table: TomlTable, links: Links, keys_on: Callable[[LinkSettings], list[str]]) -> LinkSettings:
    """Return the link that a channel names, and refuse any key other than `keys_on(link)`."""
    if "link" not in table:  # perhaps misspelt, which `allow` can point out
        table.allow(["link", *(key for link in links.values() for key in keys_on(link))])
    name = table.need("link", str)
    if name not in links:
        table.refuse(f'there is no link "{name}". {suggest(name, links)}')
    table.allow(["link", *keys_on(links[name])])
    return links[name]


def _sensor(name: str, table: TomlTable, links: Links, also: Sequence[str] = ()) -> Sensor:
    keys = [*VALUE_KEYS, "stamp_unit", "screen", "budget", *also]
    link = _link_of(table, links, lambda on: [*on.SENSOR_KEYS, *keys])
    field, stamp = read_field(table, "field"), link.read_stamp(table)
    valid = table.numbers("valid") or (-math.inf, math.inf)
    if len(valid) != 2 or valid[0] >= valid[1]:
        table.refuse("valid must be [lowest, highest].")
    if (scale := table.number("scale", 1.0)) == 0:
        table.refuse("scale is 0, which would erase every reading. Change it.")
    hold = table.get("hold", bool, False)
    if hold and (misplaced := [key for key in NOT_FOR_SET_POINTS if key in table]):
        table.refuse(f"a set point is never late, missing or screened. Remove {misplaced[0]}, or hold.")
    if stamp is None and "stamp_unit" in table:
        table.refuse("has stamp_unit and no stamp. Add stamp, as the field that holds the step or the time.")
    sensor = Sensor(
        name,
        link.name,
        field=field,
        scale=scale,
        offset=table.number("offset", 0.0),
        valid=(valid[0], valid[1]),
        hold=hold,
        unit=table.get("unit", str, ""),
        stamp=stamp,
        stamp_unit=table.choice("stamp_unit", ["step", *UNITS_S]),
        screen=table.get("screen", bool, True),
        budget=read_budget(table),
    )
    return link.read_sensor(sensor, table)


def _incumbent(actuator: Actuator, table: TomlTable, links: Links, falls_back: bool) -> Incumbent:
    """Read an actuator's `incumbent`, which is addressed as a sensor is."""
    allowed = ["scale", "offset", "unit", "direct", "timeout_s"]
    link = _link_of(table, links, lambda on: [*(key for key in on.SENSOR_KEYS if key != "stamp"), *allowed])
    channel = _sensor(f"{actuator.name}.incumbent", table, links, also=allowed)
    ours, theirs = links[actuator.link].broker, link.broker
    same_topic = (
        ours and theirs and ours.topic_claim(actuator.topic, "") == theirs.topic_claim(channel.topic, "")
    )
    readback = None if theirs else links[actuator.link].readback(actuator)
    same_register = readback and (readback.link, readback.address) == (channel.link, channel.address)
    same_device = not theirs and channel.link == actuator.link
    direct = table.get("direct", bool, bool(same_topic or same_register) or (same_device and not falls_back))
    if (same_topic or same_register) and not direct:
        place = "topic" if same_topic else "register"
        table.refuse(f"is on the actuator's own {place}, so we would hear our own commands. Give it another.")
    if direct and falls_back:
        table.refuse(
            "drives the actuator itself, so there is nothing to fall back from. Have it send its commands "
            'elsewhere, for us to pass on, or remove fallback = "incumbent".'
        )
    timeout_s = table.number("timeout_s", math.inf) if "timeout_s" in table else None
    if timeout_s is not None and timeout_s <= 0:
        table.refuse("timeout_s must be above 0, or inf for an incumbent that sends only changes.")
    return Incumbent(channel, direct, timeout_s)


def _applied(actuator: Actuator, table: TomlTable, links: Links) -> Actuator:
    """Read an actuator's `applied`: a second place to send its commands."""
    _link_of(table, links, lambda on: [*on.ACTUATOR_KEYS])
    limits = {
        key: getattr(actuator, key) for key in ("min", "max", "safe") if math.isfinite(getattr(actuator, key))
    }
    return _actuator(f"{actuator.name}.applied", table.with_entries(limits), links)


def _estimate(name: str, table: TomlTable, links: Links, control_links: set[str]) -> Actuator:
    """Read one entry of `[estimates]`. `control_links` names the links that carry readings or commands."""
    if limits := [key for key in LIMIT_KEYS if key in table]:
        table.refuse(f"an estimate moves nothing, so it has no limits. Remove {limits[0]}.")
    link = _link_of(table, links, lambda on: [*on.ACTUATOR_KEYS, *OUTPUT_KEYS])
    estimate = _actuator(name, table, links)
    if link.name in control_links and not link.broker:
        table.refuse(
            f'link "{link.name}" carries readings or commands, which would have to wait for it. '
            "Give estimates a port of their own, or a broker."
        )
    return estimate


def _actuator(name: str, table: TomlTable, links: Links, also: Sequence[str] = ()) -> Actuator:
    link = _link_of(table, links, lambda on: [*on.ACTUATOR_KEYS, *OUTPUT_KEYS, *LIMIT_KEYS, *also])
    actuator = Actuator(
        name,
        link.name,
        output=table.get("output", str, name),
        index=_index(table),
        weights=table.numbers("weights"),
        encoding=table.choice("encoding", ["json", "float32", "coefficients"]),
        template=table.get("template", str, None),
        min=table.number("min", -math.inf),
        max=table.number("max", math.inf),
        slew=table.number("slew", math.inf),
        safe=table.number("safe", 0.0),
    )
    if actuator.min >= actuator.max:
        table.refuse(f"min is {actuator.min:g} and max is {actuator.max:g}. min must be the lower.")
    if not actuator.min <= actuator.safe <= actuator.max:
        table.refuse(f"its safe value, {actuator.safe:g}, is outside min and max. Set safe between them.")
    if actuator.slew <= 0:
        table.refuse("slew is the largest change per second, and must be above 0.")
    if actuator.weights and not all(map(math.isfinite, actuator.weights)):
        table.refuse("weights must be finite.")
    if actuator.weights and actuator.index and len(actuator.weights) != len(actuator.index):
        table.refuse(f"has {len(actuator.weights)} weights for {len(actuator.index)} points. Give one each.")
    if actuator.encoding == "coefficients" and (
        actuator.safe or any(key in table for key in ["index", "weights", "min", "max", "slew"])
    ):
        table.refuse(
            "coefficients are decoded at the far end, so index, weights, min, max, slew and a safe value "
            "other than 0 cannot be applied here. Remove them, or send the field itself."
        )
    return link.read_actuator(actuator, table)


def _index(table: TomlTable) -> tuple[int, ...] | None:
    if "index" not in table:
        return None
    index = table.entries["index"]
    points = index if isinstance(index, list) else [index]
    if not points or not all(type(point) is int and point >= 0 for point in points):
        table.refuse("index must be a position in the output counted from 0, or a list of them.")
    return tuple(points)

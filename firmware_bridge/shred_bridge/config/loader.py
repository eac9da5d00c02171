"""Reads a rig file and refuses whatever can be seen to be wrong without a bundle or a bench."""

import math
from pathlib import Path

from shred_bridge.config.conflicts import refuse_clashes
from shred_bridge.config.links import MAX_COLUMNS, Links, check_topic, read_link, read_telemetry
from shred_bridge.config.model import (
    SEQUENCE,
    Actuator,
    BrokerSettings,
    RigFile,
    Safety,
    Sensor,
    SerialSettings,
)
from shred_bridge.readings.timestamps import UNITS_S
from shred_common.errors import suggest
from shred_common.text_files import read_toml
from shred_common.toml_table import TomlTable

VERSION = 1
TRUST_KEYS = ["stamp", "stamp_unit", "screen", "budget"]
OUTLET_KEYS = ["link", "topic", "output", "index", "weights", "encoding", "template"]
LIMIT_KEYS = ["min", "max", "slew", "safe"]


def load_rig(path: Path) -> RigFile:
    top = TomlTable(path, "", read_toml(path))
    if (version := top.count("version", VERSION, most=10**9)) > VERSION:
        top.refuse(f"is version {version}, and this release reads version {VERSION}. Upgrade shred-edge.")
    top.allow(["version", "links", "sensors", "actuators", "estimates", "safety", "telemetry"])

    links = {name: read_link(name, table) for name, table in top.tables("links", "link")}
    sensors = {name: _sensor(name, table, links) for name, table in top.tables("sensors", "sensor")}
    actuators = {name: _actuator(name, table, links) for name, table in top.tables("actuators", "actuator")}
    if not sensors:
        top.refuse("has no sensors. Add a [sensors] table; `shred-edge sniff` prints one to start from.")
    taken = {wired.link for wired in sensors.values()} | {wired.link for wired in actuators.values()}
    estimates = {
        name: _estimate(name, table, links, taken) for name, table in top.tables("estimates", "estimate")
    }
    safety, telemetry = (TomlTable(path, key, top.get(key, dict, {})) for key in ("safety", "telemetry"))
    rigfile = RigFile(
        path, links, sensors, actuators, _safety(safety), estimates, read_telemetry(telemetry, links)
    )
    top.check(refuse_clashes, rigfile)
    return rigfile


def _sensor(name: str, table: TomlTable, links: Links) -> Sensor:
    table.allow(["link", "topic", "field", "scale", "offset", "valid", "hold", "unit", *TRUST_KEYS])
    link, topic = _address(table, links)
    field, stamp = _field(table, "field", link), _field(table, "stamp", link)
    valid = table.numbers("valid") or (-math.inf, math.inf)
    if len(valid) != 2 or valid[0] >= valid[1]:
        table.refuse("valid must be [lowest, highest].")
    if (scale := table.number("scale", 1.0)) == 0:
        table.refuse("scale is 0, which would erase every reading. Change it.")
    if (hold := table.get("hold", bool, False)) and (given := [key for key in TRUST_KEYS if key in table]):
        table.refuse(f"a set point is never late, missing or screened. Remove {given[0]}, or hold.")
    if stamp is None and "stamp_unit" in table:
        table.refuse("has stamp_unit and no stamp. Add stamp, as the field that holds the step or the time.")
    return Sensor(
        name,
        link.name,
        topic,
        field,
        scale,
        offset=table.number("offset", 0.0),
        valid=(valid[0], valid[1]),
        hold=hold,
        unit=table.get("unit", str, ""),
        stamp=stamp,
        stamp_unit=table.choice("stamp_unit", ["step", *UNITS_S]),
        screen=table.get("screen", bool, True),
        budget=_budget(table),
    )


def _field(table: TomlTable, key: str, link: SerialSettings | BrokerSettings) -> str | int | None:
    field: str | int | None = table.entries.get(key)
    if key in table and not (
        (type(field) is str and field) or (type(field) is int and 1 <= field <= MAX_COLUMNS)
    ):
        table.refuse(f"{key} must be a label in quotes, or a column number counted from 1.")
    if isinstance(link, SerialSettings):
        if link.format == "frames" and isinstance(field, str) and (key, field) != ("stamp", SEQUENCE):
            table.refuse(f"frames carry no labels. Give {key} as a number counted from 1.")
        if isinstance(field, int) and link.columns and field > link.columns:
            table.refuse(f'{key} is {field}, and link "{link.name}" has {link.columns} columns. Fix one.')
    return field


def _safety(table: TomlTable) -> Safety:
    table.allow(["budget", "resume"])
    return Safety(_budget(table), table.choice("resume", ["auto", "manual"]))


def _budget(table: TomlTable) -> float | None:
    budget: float | None = table.entries.get("budget")
    if budget not in (None, math.inf) and not (type(budget) is int and budget >= 0):
        table.refuse("budget must be a whole number of steps, or inf for no limit.")
    return budget


def _estimate(name: str, table: TomlTable, links: Links, taken: set[str]) -> Actuator:
    """`taken`: the links that carry readings or commands."""
    if given := [key for key in LIMIT_KEYS if key in table]:
        table.refuse(f"an estimate moves nothing, so it has no limits. Remove {given[0]}.")
    table.allow(OUTLET_KEYS)
    estimate = _actuator(name, table, links)
    if estimate.topic is None and estimate.link in taken:
        table.refuse(
            f'link "{estimate.link}" carries readings or commands, which would have to wait for it. '
            "Give estimates a port of their own, or a broker."
        )
    return estimate


def _actuator(name: str, table: TomlTable, links: Links) -> Actuator:
    table.allow([*OUTLET_KEYS, *LIMIT_KEYS])
    link, topic = _address(table, links)
    actuator = Actuator(
        name,
        link.name,
        output=table.get("output", str, name),
        topic=topic,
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
    if topic is None and actuator.template is not None:
        table.refuse(f"a serial line carries every actuator on it. Move template to [links.{link.name}].")
    if actuator.encoding == "float32" and (topic is None or actuator.template is not None):
        table.refuse(
            'encoding = "float32" is for MQTT, without a template. On serial, use format = "frames".'
        )
    return actuator


def _index(table: TomlTable) -> tuple[int, ...] | None:
    if "index" not in table:
        return None
    given = table.entries["index"]
    points = given if isinstance(given, list) else [given]
    if not points or not all(type(point) is int and point >= 0 for point in points):
        table.refuse("index must be a position in the output counted from 0, or a list of them.")
    return tuple(points)


def _address(table: TomlTable, links: Links) -> tuple[SerialSettings | BrokerSettings, str | None]:
    """The link of a sensor or an actuator, and its topic if that is a broker."""
    name = table.need("link", str)
    if name not in links:
        table.refuse(f'there is no link "{name}". {suggest(name, links)}')
    if isinstance(links[name], BrokerSettings):
        return links[name], check_topic(table, "topic", table.need("topic", str))
    if "topic" in table:
        table.refuse(f'has a topic, but link "{name}" is a serial port. Use field, or another link.')
    return links[name], None

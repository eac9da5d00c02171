"""Draft a rig file from the channels that a survey found."""

import json
import re
import sys
from collections.abc import Mapping, Sequence

from shred_bridge.links.mqtt.settings import FILE_KEYS, BrokerSettings
from shred_bridge.links.serial.settings import SerialSettings
from shred_bridge.sniff.detect import Channel, Survey

LinkTable = dict[str, str | int]  # the keys and values of a `[links.NAME]` table

CLOCK_NAMES = {"t", "time", "timestamp", "millis", "micros", "ms", "us", "step"}
ACTUATOR_ADDRESSES = {"broker": 'topic = "TOPIC", ', "modbus": 'register = 100, type = "int16", '}


def port_table(settings: SerialSettings, survey: Survey) -> LinkTable:
    """Return the link's table for a port that was surveyed with `settings`."""
    table: LinkTable = {"port": settings.port, "baud": settings.baud}
    if settings.bits != "8N1":
        table["bits"] = settings.bits
    if survey.framed:
        table["format"] = "frames"
    if settings.query is not None:
        table["query"] = settings.query
    if any(channel.line for channel in survey.channels()):
        table["reply_lines"] = survey.reply_lines
    return table | columns_of(survey)


def columns_of(survey: Survey) -> LinkTable:
    """Return the `columns` of a link whose values have no labels, or else nothing."""
    channels = survey.channels()
    return {"columns": channels[0].width} if channels and channels[0].width else {}


def broker_table(settings: BrokerSettings) -> LinkTable:
    """Return the link's table for a broker, with the login settings that were given."""
    table: LinkTable = {"broker": settings.url}
    for key in (*FILE_KEYS, "username", "password_env", "client_id"):
        if value := getattr(settings, key):
            table[key] = str(value)
    return table


def sensor_names(channels: Sequence[Channel]) -> list[str]:
    """Return a distinct name for each channel that needs no quoting in TOML, a CSV header or a shell."""
    names: list[str] = []
    for channel in channels:
        stem = name = re.sub(r"[^A-Za-z0-9]+", "_", channel.name).strip("_")[:40] or "sensor"
        copies = 1
        while name in names:
            copies += 1
            name = f"{stem}_{copies}"
        names.append(name)
    return names


def draft_rig(link: str, settings: Mapping[str, str | int], channels: Sequence[Channel]) -> str:
    """Return the text of a rig file with one link, and a sensor for each channel.

    A channel that looks like a clock, or was only ever retained, is commented out for the user to decide.
    """
    sensors = []
    for name, channel in zip(sensor_names(channels), channels, strict=True):
        entry: dict[str, object] = {"link": link}
        if channel.topic is not None:
            entry["topic"] = channel.topic
        if channel.field != name and not (channel.topic and channel.width == 1):
            entry["field"] = channel.field
        if channel.line:
            entry["line"] = channel.line
        if channel.where:
            entry["where"] = dict(channel.where)
        if channel.last.unit:
            entry["unit"] = channel.last.unit
        if not channel.count:
            entry["hold"] = True
        line = f"{name} = {as_toml(entry)}"
        if not channel.count:
            line = f"# {line}   # only retained: a set point, or an old reading?"
        elif name in CLOCK_NAMES:
            line = f"# {line}   # a clock?"
        sensors.append(line)
    return rig_text(link, settings, sensors)


def rig_text(link: str, settings: Mapping[str, str | int], sensors: Sequence[str]) -> str:
    """Return a rig file with one link, these lines under `[sensors]`, and an actuator to fill in."""
    text = [f"[links.{link}]", *(f"{key} = {as_toml(value)}" for key, value in settings.items())]
    text += ["", "[sensors]", *sensors, "", "[actuators]"]
    if "udp" in settings:
        text.append('# For commands, add the port that takes them to peer: "HOST:PORT".')
    address = "".join(keys for kind, keys in ACTUATOR_ADDRESSES.items() if kind in settings)
    return "\n".join([*text, f'# NAME = {{ link = "{link}", {address}min = -1, max = 1, safe = 0 }}'])


def as_toml(value: object) -> str:
    """Format a value as TOML. JSON's strings, numbers and booleans are valid TOML, except for DEL."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {as_toml(each)}" for key, each in value.items()) + " }"
    text = json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    if (
        sys.platform == "win32"
    ):  # PowerShell's `>` recodes all but ASCII, which would change a unit or a topic
        return re.sub(r"[^\x00-\x7f]", _escape, text)
    return text


def _escape(character: re.Match[str]) -> str:
    code = ord(character[0])
    return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"

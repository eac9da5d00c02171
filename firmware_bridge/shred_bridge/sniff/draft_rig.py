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


def port_table(settings: SerialSettings, survey: Survey) -> LinkTable:
    """Return the link's table for a port that was surveyed with `settings`."""
    table: LinkTable = {"port": settings.port, "baud": settings.baud}
    if survey.framed:
        table["format"] = "frames"
    if settings.query is not None:
        table["query"] = settings.query
    if (channels := survey.channels()) and channels[0].width:
        table["columns"] = channels[0].width
    return table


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
    text = [f"[links.{link}]", *(f"{key} = {_toml(value)}" for key, value in settings.items())]
    text += ["", "[sensors]"]
    for name, channel in zip(sensor_names(channels), channels, strict=True):
        entry: dict[str, str | int] = {"link": link}
        if channel.topic is not None:
            entry["topic"] = channel.topic
        if channel.field != name and not (channel.topic and channel.width == 1):
            entry["field"] = channel.field
        if channel.last.unit:
            entry["unit"] = channel.last.unit
        if not channel.count:
            entry["hold"] = True
        pairs = ", ".join(f"{key} = {_toml(value)}" for key, value in entry.items())
        line = f"{name} = {{ {pairs} }}"
        if not channel.count:
            line = f"# {line}   # only retained: a set point, or an old reading?"
        elif name in CLOCK_NAMES:
            line = f"# {line}   # a clock?"
        text.append(line)
    topic = 'topic = "TOPIC", ' if "broker" in settings else ""
    text += ["", "[actuators]", f'# NAME = {{ link = "{link}", {topic}min = -1, max = 1, safe = 0 }}']
    return "\n".join(text)


def _toml(value: str | int) -> str:
    """Format a value as TOML. JSON's strings, integers and booleans are valid TOML, except for DEL."""
    text = json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    if (
        sys.platform == "win32"
    ):  # PowerShell's `>` recodes all but ASCII, which would change a unit or a topic
        return re.sub(r"[^\x00-\x7f]", _escape, text)
    return text


def _escape(character: re.Match[str]) -> str:
    code = ord(character[0])
    return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"

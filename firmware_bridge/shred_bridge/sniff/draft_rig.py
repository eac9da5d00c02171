"""A first rig file, written from a survey's channels."""

import json
import re
from collections.abc import Mapping, Sequence

from shred_bridge.sniff.detect import Channel

CLOCKS = {"t", "time", "timestamp", "millis", "micros", "ms", "us", "step"}


def sensor_names(channels: Sequence[Channel]) -> list[str]:
    """Distinct, and plain enough to need no quoting in TOML, a CSV header or a shell."""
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
        line = f"{name} = {{ {', '.join(f'{key} = {_toml(value)}' for key, value in entry.items())} }}"
        if not channel.count:
            line = f"# {line}   # only retained: a set point, or an old reading?"
        elif name in CLOCKS:
            line = f"# {line}   # a clock?"
        text.append(line)
    topic = 'topic = "TOPIC", ' if "broker" in settings else ""
    text += ["", "[actuators]", f'# NAME = {{ link = "{link}", {topic}min = -1, max = 1, safe = 0 }}']
    return "\n".join(text)


def _toml(value: str | int) -> str:
    """JSON's strings, whole numbers and booleans are TOML's too, but for DEL."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")

"""Write rig files from dictionaries."""

import json

from shred_bridge.config.loader import load_rig


def write_rig(folder, link, sensors, actuators=None):
    """Write `folder/rig.toml` with one link, `daq`, and return its path.

    `link` holds the link's settings. `sensors` and `actuators` map each name to its settings but `link`.
    """
    lines = ["[links]", f"daq = {_inline(link)}"]
    for title, entries in ("sensors", sensors), ("actuators", actuators or {}):
        lines.append(f"[{title}]")
        lines += [
            f"{json.dumps(name)} = {_inline({'link': 'daq', **more})}" for name, more in entries.items()
        ]
    path = folder / "rig.toml"
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


def make_rig(folder, link, sensors, actuators=None):
    """Write a rig file as `write_rig` does, and return it loaded."""
    return load_rig(write_rig(folder, link, sensors, actuators))


def _inline(value):
    if not isinstance(value, dict):
        return json.dumps(value, default=str)
    return "{ " + ", ".join(f"{key} = {_inline(each)}" for key, each in value.items()) + " }"

"""What the desktop must know of a board to choose wheels for it."""

import hashlib
import platform
import sys
from importlib import metadata
from pathlib import Path
from typing import Any


def python() -> Path:
    """The interpreter itself, even if it was reached through a virtual environment."""
    return Path(sys.executable).resolve()


def target() -> dict[str, Any]:
    """By Python's own wheel tags, since a 32-bit system on a 64-bit kernel calls itself aarch64."""
    from packaging.tags import sys_tags  # it travels with the agent, but only to a flash

    tags = list(sys_tags())
    return {
        "python": platform.python_version(),
        "abi": tags[0].abi,
        "platforms": list(dict.fromkeys(tag.platform for tag in tags if tag.platform != "any")),
        "numpy": next((found.version for found in metadata.distributions(name="numpy")), None),
    }


def environment_key(ordered: str) -> str:
    """An environment serves only the interpreter that made it."""
    return hashlib.sha256(repr([ordered, str(python()), sys.version_info[:2]]).encode()).hexdigest()[:12]

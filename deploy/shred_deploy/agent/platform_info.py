"""Describe the board's Python, so that the desktop can choose wheels for it."""

import hashlib
import platform
import sys
from importlib import metadata
from pathlib import Path
from typing import Any


def python() -> Path:
    """The path of the interpreter itself, even if it was reached through a virtual environment."""
    return Path(sys.executable).resolve()


def target() -> dict[str, Any]:
    """The fields of a `desktop.targets.Target` for this board.

    The platform comes from wheel tags, since a 32-bit system on a 64-bit kernel calls itself aarch64.
    """
    from packaging.tags import sys_tags  # sent with the agent only for a flash

    tags = list(sys_tags())
    return {
        "python": platform.python_version(),
        "abi": tags[0].abi,
        "platforms": list(dict.fromkeys(tag.platform for tag in tags if tag.platform != "any")),
        "numpy": next((found.version for found in metadata.distributions(name="numpy")), None),
    }


def environment_key(environment: str) -> str:
    """The key under which this board stores a `ReleaseSpec.environment`.

    The key includes the interpreter, since a virtual environment works only with the one that made it.
    """
    identity = [environment, str(python()), sys.version_info[:2]]
    return hashlib.sha256(repr(identity).encode()).hexdigest()[:12]

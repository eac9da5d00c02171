"""Accept one path or several, wherever the Python interface takes data."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path


def as_paths(data: str | PathLike[str] | Sequence[str | PathLike[str]]) -> list[Path]:
    return [Path(data)] if isinstance(data, str | PathLike) else [Path(path) for path in data]

"""The paths that a job is given: one or several as its data, and one that it must not write over them."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from shred_common.errors import InputError


def as_paths(data: str | PathLike[str] | Sequence[str | PathLike[str]]) -> list[Path]:
    return [Path(data)] if isinstance(data, str | PathLike) else [Path(path) for path in data]


def refuse_to_overwrite(out: Path, *inputs: Path | None) -> None:
    """Raise InputError if `out` is the same file as any of the inputs."""
    if out.exists() and any(path and path.exists() and out.samefile(path) for path in inputs):
        raise InputError(f"{out}: is also an input, which would be lost. Name another file to write.")

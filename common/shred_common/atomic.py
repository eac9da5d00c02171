"""Outputs that appear whole or not at all."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from shred_common.errors import InputError, ShredError


@contextmanager
def new_file(path: Path) -> Iterator[Path]:
    """Give a scratch path beside `path`, which takes its place if the block ends well."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder. Name a file to write.")
    scratch = _beside(path, "partial")
    with _writing(path):
        scratch.touch()
    try:
        with _writing(path, ShredError):
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def new_folder(path: Path, marker: str, ours: str = "") -> Iterator[Path]:
    """As `new_file`, for a folder. It replaces only an empty folder, or one of ours, known by `marker`.

    A file of the old folder is kept unless the new one has its name, or it matches the pattern `ours`.
    """
    check_replaceable(path, marker)
    path = path.resolve()
    scratch, old = _beside(path, "partial"), _beside(path, "old")
    with _writing(path):
        scratch.mkdir()
    try:
        with _writing(path, ShredError):
            yield scratch
            if path.exists():
                path.rename(old)
            scratch.rename(path)
            for entry in old.glob("*"):
                if not (path / entry.name).exists() and not (ours and entry.match(ours)):
                    entry.rename(path / entry.name)
            shutil.rmtree(old, ignore_errors=True)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def check_replaceable(path: Path, marker: str) -> None:
    if path.exists() and not (path.is_dir() and ((path / marker).exists() or not any(path.iterdir()))):
        raise InputError(f"{path}: exists, and holds no {marker}. Choose a new or an empty folder.")


def _beside(path: Path, label: str) -> Path:
    with _writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(f".{path.name}.{os.getpid()}.{label}")


@contextmanager
def _writing(path: Path, kind: type[ShredError] = InputError) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        raise kind(f"{path}: cannot be written ({cause}). Choose another place, or make room.") from error

"""Atomic writes: a file or folder appears whole or not at all, so a failure leaves the old one intact."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from shred_common.errors import InputError, ShredError


@contextmanager
def new_file(path: Path) -> Iterator[Path]:
    """Yield a scratch path to write to, and rename it to `path` if the block raises nothing.

    Raises:
        InputError: `path` is a folder, or no file can be created beside it.
        ShredError: Writing failed part-way, as on a full disk.
    """
    scratch = _scratch_file(path)
    try:
        with _translate_write_errors(path, ShredError):
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def new_folder(path: Path, marker: str, stale: str = "") -> Iterator[Path]:
    """Yield a scratch folder to fill, and rename it to `path` if the block raises nothing.

    Files that the user added to the old folder are moved into the new one, unless it has a file of that name.

    Args:
        path: The folder to create or replace.
        marker: The name of a file that shows an existing folder to be an earlier output of the same job.
        stale: A glob pattern for old files that are not to be kept.

    Raises:
        InputError: `path` may not be replaced (see `check_replaceable`), or nothing can be created beside it.
        ShredError: Writing failed part-way.
    """
    check_replaceable(path, marker)
    path = path.resolve()
    scratch, old = _scratch_path(path, "partial"), _scratch_path(path, "old")
    with _translate_write_errors(path):
        scratch.mkdir()
    try:
        with _translate_write_errors(path, ShredError):
            yield scratch
            if path.exists():
                path.rename(old)
            scratch.rename(path)
            for entry in old.glob("*"):
                is_stale = bool(stale) and entry.match(stale)
                if not is_stale and not (path / entry.name).exists():
                    entry.rename(path / entry.name)
            shutil.rmtree(old, ignore_errors=True)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def check_writable(path: Path) -> None:
    """Raise InputError if `new_file` would refuse `path`, ahead of the long job that is to fill it."""
    _scratch_file(path).unlink()


def check_replaceable(path: Path, marker: str) -> None:
    """Raise InputError unless `path` is absent, an empty folder, or a folder with the file `marker`."""
    if path.exists() and not (path.is_dir() and ((path / marker).exists() or not any(path.iterdir()))):
        raise InputError(f"{path}: exists, and holds no {marker}. Choose a new or an empty folder.")


def _scratch_file(path: Path) -> Path:
    if path.is_dir():
        raise InputError(f"{path}: is a folder. Name a file to write.")
    scratch = _scratch_path(path, "partial")
    with _translate_write_errors(path):
        scratch.touch()
    return scratch


def _scratch_path(path: Path, label: str) -> Path:
    """A hidden name beside `path`. A rename is atomic only within one file system."""
    with _translate_write_errors(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(f".{path.name}.{os.getpid()}.{label}")


@contextmanager
def _translate_write_errors(path: Path, error_type: type[ShredError] = InputError) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        raise error_type(
            f"{path}: cannot be written ({cause}). Choose another place, or make room."
        ) from error

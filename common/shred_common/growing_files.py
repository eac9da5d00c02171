"""Files that grow a line at a time, and are worth keeping however their writer ends.

A result that is of use only when whole belongs in `atomic` instead.
"""

import contextlib
import itertools
import logging
import os
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from shred_common.errors import InputError

SYNC_S = 1.0  # about as much as a power cut can take
SCAN_BYTES = 1 << 16

log = logging.getLogger(__name__)


def check_writable(path: Path) -> None:
    """Raise InputError unless a file can be created at `path`. Its folder is made if need be."""
    try:
        if path.is_dir():
            raise InputError(f"{path}: is a folder. Name a file to write.")
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}). Choose another place.") from error


@contextlib.contextmanager
def growing_file(path: Path) -> Iterator[BinaryIO]:
    """Open `path` for lines, which a thread syncs to the disk. Flush each line to have it survive a kill.

    An earlier file of that name waits as `NAME.1.bak`, and is deleted only if the block raises nothing.

    Raises:
        OSError: The file cannot be written. It keeps the lines that are whole.
    """
    earlier = path.rename(_unused_backup(path)) if path.is_file() else None
    if earlier:
        log.info("%s: the earlier file is kept as %s until this one is complete.", path, earlier.name)
    try:
        with path.open("wb") as file, _syncing(file):
            yield file
    except OSError:
        drop_partial_line(path)
        raise
    if earlier:
        earlier.unlink(missing_ok=True)


def drop_partial_line(path: Path) -> None:
    """Cut a file after its last line end, since 0.125 that a full disk cut to 0.1 still reads as a number."""
    with contextlib.suppress(OSError), path.open("rb+") as file:
        end = file.seek(0, os.SEEK_END)
        while end:
            start = file.seek(max(end - SCAN_BYTES, 0))
            end = start + file.read(end - start).rfind(b"\n") + 1
            if end > start:
                break
        file.truncate(end)


def _unused_backup(path: Path) -> Path:
    """A name that neither `*.csv` nor a folder of demonstrations takes in."""
    names = (path.with_name(f"{path.name}.{number}.bak") for number in itertools.count(1))
    return next(name for name in names if not name.exists())


@contextlib.contextmanager
def _syncing(file: BinaryIO) -> Iterator[None]:
    """Sync from a thread, since a memory card can take many periods over it."""
    closing = threading.Event()

    def sync_until_closing() -> None:
        while not closing.wait(SYNC_S):
            with contextlib.suppress(OSError):  # a write, or the last sync, will report the cause
                os.fsync(file.fileno())

    thread = threading.Thread(target=sync_until_closing, name="sync", daemon=True)
    thread.start()
    try:
        yield
    finally:
        closing.set()
        thread.join()
    file.flush()
    os.fsync(file.fileno())


def older_part(path: Path) -> Path:
    """Where a record is moved when a new file takes its name: `run.mcap` becomes `run.1.mcap`."""
    return path.with_name(f"{path.stem}.1{path.suffix}")

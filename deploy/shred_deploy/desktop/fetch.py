"""Copying a board's records to the desktop."""

import itertools
import re
from pathlib import Path
from typing import Any

from shred_common.atomic import new_file
from shred_common.errors import InputError, ShredError
from shred_deploy.desktop.ssh import Board, Connection


def fetch(board: Board, folder: Path, last: int | None, delete: bool) -> list[dict[str, Any]]:
    """`delete` takes each off the board once it is on our disk, but for the one still being written."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file. Name a folder for the records.")
    fetched = []
    with Connection(board) as connection:
        for record in [each for each in connection.ask("records") if each["bytes"]][-(last or 0) :]:
            if not re.fullmatch(r"\w[\w.-]*", name := record["name"]):
                raise ShredError(f"{board.host}: {name!r} is no name for a record. Remove that file.")
            with new_file(arrival := folder / f"{name}.new") as scratch, scratch.open("wb") as file:
                connection.ask("record", file, name=name)
            path = arrival.replace(_place(arrival, folder / name))
            if deleted := delete and not record["open"]:
                connection.ask("delete_record", name=name)
            fetched.append({"path": str(path), "bytes": path.stat().st_size, "deleted": deleted})
    return fetched


def _place(arrival: Path, wanted: Path) -> Path:
    """A file is replaced only by a longer copy of itself. Names recur, as from two boards."""
    others = (wanted.with_stem(f"{wanted.stem}-{number}") for number in itertools.count(2))
    return next(
        path for path in itertools.chain([wanted], others) if not path.exists() or _begins(arrival, path)
    )


def _begins(whole: Path, part: Path) -> bool:
    with whole.open("rb") as longer, part.open("rb") as shorter:
        return all(longer.read(len(block)) == block for block in iter(lambda: shorter.read(1 << 20), b""))

"""Copy a board's records to the desktop."""

import itertools
import re
from pathlib import Path

from shred_common.atomic import new_file
from shred_common.errors import InputError, ShredError
from shred_deploy.desktop.ssh import Board, Connection
from shred_deploy.shared.results import BoardRecord, FetchedRecord


def fetch(board: Board, folder: Path, last: int | None, delete: bool) -> list[FetchedRecord]:
    """Copy the records that are not empty into `folder`, oldest first.

    Args:
        board: The board to copy from.
        folder: Where to put them. No file there is lost: a name that is taken gets a number.
        last: Copy only this many, the newest. None copies all.
        delete: Delete each from the board once it is on our disk, except the one still being written.
    """
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file. Name a folder for the records.")
    with Connection(board) as connection:
        records: list[BoardRecord] = connection.request("list_records")
        records = [record for record in records if record["bytes"]]
        if last:
            records = records[-last:]
        return [_fetch_record(connection, record, folder, delete) for record in records]


def _fetch_record(connection: Connection, record: BoardRecord, folder: Path, delete: bool) -> FetchedRecord:
    name = record["name"]
    if not re.fullmatch(r"\w[\w.-]*", name):  # the name comes from the board, and must stay inside `folder`
        raise ShredError(f"{connection.board.host}: {name!r} is no name for a record. Remove that file.")
    download = folder / f"{name}.new"
    with new_file(download) as scratch, scratch.open("wb") as file:
        connection.request("send_record", file, name=name)
    path = download.replace(_destination(download, folder / name))
    deleted = delete and not record["open"]
    if deleted:
        connection.request("delete_record", name=name)
    return {"path": str(path), "bytes": path.stat().st_size, "deleted": deleted}


def _destination(download: Path, wanted: Path) -> Path:
    """The first of `wanted`, `wanted-2` and so on that is free, or holds an earlier copy of the download.

    A record grows between fetches, but the same name may also come from another board.
    """
    numbered = (wanted.with_stem(f"{wanted.stem}-{number}") for number in itertools.count(2))
    candidates = itertools.chain([wanted], numbered)
    return next(path for path in candidates if not path.exists() or _starts_with(download, path))


def _starts_with(whole: Path, part: Path) -> bool:
    with whole.open("rb") as longer, part.open("rb") as shorter:
        while block := shorter.read(1 << 20):
            if longer.read(len(block)) != block:
                return False
    return True

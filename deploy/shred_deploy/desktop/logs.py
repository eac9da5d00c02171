"""Read a board's log: what its service and its probation monitor have written to systemd's journal."""

import time
from collections.abc import Callable
from typing import NoReturn

from shred_deploy.desktop.ssh import Board, Connection
from shred_deploy.shared.results import LogEntry, LogPage

POLL_S = 1.0


def read_log(board: Board, lines: int) -> list[LogEntry]:
    """The last `lines` entries, oldest first."""
    page: LogPage = board.request("logs", lines=lines)
    return page["entries"]


def follow_log(board: Board, lines: int, on_entry: Callable[[LogEntry], object]) -> NoReturn:
    """Call `on_entry` with the last `lines` entries, and then with each new one, until interrupted."""
    with Connection(board) as connection:
        cursor = None
        while True:
            page: LogPage = connection.request("logs", lines=lines, after=cursor)
            for entry in page["entries"]:
                on_entry(entry)
            cursor = page["cursor"] or cursor
            time.sleep(POLL_S)

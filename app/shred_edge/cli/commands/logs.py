import json
import time
from argparse import ArgumentParser, Namespace
from typing import Any

from shred_deploy.desktop.ssh import Connection
from shred_edge.cli.options.board import add_board, board_of
from shred_edge.cli.options.common import at_least, show

LOOK_S = 1.0


def configure(parser: ArgumentParser) -> None:
    add_board(parser)
    parser.add_argument("-n", "--lines", type=at_least(1), default=50, metavar="N", help="default 50")
    parser.add_argument("-f", "--follow", action="store_true", help="go on; with --json, one object a line")


def main(args: Namespace) -> None:
    with Connection(board_of(args)) as connection:
        cursor = None
        while True:
            entries = connection.ask("logs", lines=args.lines, after=cursor)
            for entry in entries:
                cursor = entry.pop("cursor")
            if not args.follow:
                return show(args, {"entries": entries}, "\n".join(map(_line, entries)) or "The log is empty.")
            for entry in entries:
                print(json.dumps(entry) if args.json else _line(entry), flush=True)
            time.sleep(LOOK_S)


def _line(entry: dict[str, Any]) -> str:
    return f"{time.strftime('%Y-%m-%d %H:%M:%S', time.localtime(entry['time']))}  {entry['message']}"

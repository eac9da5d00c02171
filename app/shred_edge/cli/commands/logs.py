"""`shred-edge logs`: show the end of a board's log, or follow it."""

import json
import time
from argparse import ArgumentParser, Namespace

from shred_deploy.desktop.logs import follow_log, read_log
from shred_deploy.shared.results import LogEntry
from shred_edge.cli.options.board import add_board, board_of
from shred_edge.cli.options.common import at_least, show


def configure(parser: ArgumentParser) -> None:
    add_board(parser)
    parser.add_argument(
        "-n",
        "--lines",
        type=at_least(1),
        default=50,
        metavar="N",
        help="how many of the latest lines to show (default: %(default)s)",
    )
    parser.add_argument(
        "-f",
        "--follow",
        action="store_true",
        help="keep printing new entries; with --json, one object a line",
    )


def main(args: Namespace) -> None:
    if args.follow:
        format_entry = json.dumps if args.json else _line
        follow_log(board_of(args), args.lines, lambda entry: print(format_entry(entry), flush=True))
    else:
        entries = read_log(board_of(args), args.lines)
        show(args, {"entries": entries}, "\n".join(map(_line, entries)) or "The log is empty.")


def _line(entry: LogEntry) -> str:
    return f"{time.strftime('%Y-%m-%d %H:%M:%S', time.localtime(entry['time']))}  {entry['message']}"

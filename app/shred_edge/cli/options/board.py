"""The options and the output that the commands for a board have in common."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from shred_deploy.desktop.ssh import Board
from shred_deploy.shared.results import BoardStatus
from shred_deploy.shared.status_text import status_text
from shred_edge.cli.options.common import add_json, show


def add_board(parser: ArgumentParser, optional: bool = False) -> None:
    """Add the HOST argument, the login options and --json."""
    parser.add_argument(
        "host", nargs="?" if optional else None, metavar="[USER@]HOST", help="the board, as ssh knows it"
    )
    add_login(parser)
    add_json(parser)


def add_login(parser: ArgumentParser) -> None:
    """Add the options that say how to log in to a board, and which Python to run there."""
    parser.add_argument(
        "--ssh-config", type=Path, metavar="FILE", help="the SSH config file to use (default: ~/.ssh/config)"
    )
    parser.add_argument(
        "--python",
        default="",
        metavar="PATH",
        help="the Python interpreter to use on the board, if its python3 is too old",
    )


def board_of(args: Namespace) -> Board:
    return Board(args.host, args.ssh_config, args.python)


def request_and_show(args: Namespace, request: str, **arguments: Any) -> BoardStatus:
    """Make a request whose result is the board's status, and print and return that."""
    status: BoardStatus = board_of(args).request(request, **arguments)
    show(args, status, status_text(status))
    return status

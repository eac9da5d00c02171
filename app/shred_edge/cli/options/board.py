"""What the commands that reach a board share."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from shred_deploy.desktop.ssh import Board
from shred_deploy.shared.status_text import status_text
from shred_edge.cli.options.common import add_json, show


def add_board(parser: ArgumentParser, optional: bool = False) -> None:
    parser.add_argument(
        "host", nargs="?" if optional else None, metavar="[USER@]HOST", help="the board, as ssh knows it"
    )
    add_login(parser)
    add_json(parser)


def add_login(parser: ArgumentParser) -> None:
    parser.add_argument("--ssh-config", type=Path, metavar="FILE", help="in place of ~/.ssh/config")
    parser.add_argument(
        "--python", default="", metavar="PATH", help="an interpreter on the board, if its python3 is too old"
    )


def board_of(args: Namespace) -> Board:
    return Board(args.host, args.ssh_config, args.python)


def report(args: Namespace, request: str, **arguments: Any) -> dict[str, Any]:
    """Makes a request whose answer is the board's status, and prints that."""
    status: dict[str, Any] = board_of(args).ask(request, **arguments)
    show(args, status, status_text(status))
    return status

"""The options and the output of the commands that address a running controller, here or on a board."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from shred_deploy.shared.status_text import run_lines, status_text
from shred_edge.api.operate import make_request
from shred_edge.cli.options.board import add_board, board_of
from shred_edge.cli.options.common import show


def add_controller(parser: ArgumentParser) -> None:
    add_board(parser, optional=True)
    parser.add_argument(
        "--rig",
        type=Path,
        metavar="RIG.toml",
        help="in place of a board, the run here that has this rig file",
    )


def request_and_show(args: Namespace, request: str) -> str | None:
    """Make a request, print the status after it, and return the mode."""
    status: Any = make_request(request, args.rig, None if args.host is None else board_of(args))
    here = [f"The run is in mode {status['mode']}.", *run_lines(status)]
    show(args, status, status_text(status) if args.host else "\n".join(here))
    return status["mode"] and str(status["mode"])

"""`shred-edge fetch`: copy a board's records to this machine."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from shred_deploy.desktop.fetch import fetch
from shred_edge.cli.options.board import add_board, board_of
from shred_edge.cli.options.common import at_least, show


def configure(parser: ArgumentParser) -> None:
    add_board(parser)
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("records"),
        metavar="DIR",
        help="the folder to copy the records to (default: %(default)s)",
    )
    parser.add_argument(
        "--last", type=at_least(1), metavar="N", help="copy only the newest N records (default: all)"
    )
    parser.add_argument(
        "--delete", action="store_true", help="after copying, delete the finished records from the board"
    )


def main(args: Namespace) -> None:
    records = fetch(board_of(args), args.out, args.last, args.delete)
    lines = [f"{record['path']}  {record['bytes'] / 1e6:.1f} MB" for record in records]
    show(args, {"records": records}, "\n".join(lines) or "The board has no records.")

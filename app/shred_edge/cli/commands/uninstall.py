"""`shred-edge uninstall`: remove the service, its user and every release from a board."""

from argparse import ArgumentParser, Namespace

from shred_deploy.shared.results import UninstallResult
from shred_deploy.shared.status_text import uninstall_text
from shred_edge.cli.options.board import add_board, board_of
from shred_edge.cli.options.common import show


def configure(parser: ArgumentParser) -> None:
    add_board(parser)
    parser.add_argument("--records", action="store_true", help="delete the records too")


def main(args: Namespace) -> None:
    result: UninstallResult = board_of(args).request("uninstall", records=args.records)
    show(args, result, uninstall_text(result))

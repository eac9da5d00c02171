"""`shred-edge rollback`: go back to a board's previous release, or to another that it holds."""

from argparse import ArgumentParser, Namespace

from shred_edge.cli.options.board import add_board, request_and_show


def configure(parser: ArgumentParser) -> None:
    add_board(parser)
    parser.add_argument(
        "--to",
        metavar="RELEASE",
        help="the release to go back to, as `status` lists it (default: the previous one)",
    )


def main(args: Namespace) -> None:
    request_and_show(args, "rollback", to=args.to)

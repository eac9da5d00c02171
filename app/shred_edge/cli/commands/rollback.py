from argparse import ArgumentParser, Namespace

from shred_edge.cli.options.board import add_board, report


def configure(parser: ArgumentParser) -> None:
    add_board(parser)
    parser.add_argument("--to", metavar="RELEASE", help="another of those that `status` lists")


def main(args: Namespace) -> None:
    report(args, "rollback", to=args.to)

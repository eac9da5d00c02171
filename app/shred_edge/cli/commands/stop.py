from argparse import ArgumentParser, Namespace

from shred_edge.cli.options.board import add_board, report


def configure(parser: ArgumentParser) -> None:
    add_board(parser)


def main(args: Namespace) -> None:
    report(args, "stop")

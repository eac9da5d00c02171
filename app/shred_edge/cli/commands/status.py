"""`shred-edge status`: show what a board is running, and the releases that it holds."""

from argparse import ArgumentParser, Namespace

from shred_edge.cli.options.board import add_board, request_and_show


def configure(parser: ArgumentParser) -> None:
    add_board(parser)


def main(args: Namespace) -> None:
    request_and_show(args, "status")

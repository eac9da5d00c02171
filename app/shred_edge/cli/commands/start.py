"""`shred-edge start`: start a board's controller, now and at every boot."""

from argparse import ArgumentParser, Namespace

from shred_edge.cli.options.board import add_board, request_and_show


def configure(parser: ArgumentParser) -> None:
    add_board(parser)


def main(args: Namespace) -> None:
    request_and_show(args, "start")

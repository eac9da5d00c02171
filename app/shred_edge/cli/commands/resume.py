"""`shred-edge resume`: ask a board's controller to leave safe mode. Exits with 1 if it stays safe."""

from argparse import ArgumentParser, Namespace

from shred_edge.cli.options.board import add_board, request_and_show


def configure(parser: ArgumentParser) -> None:
    add_board(parser)


def main(args: Namespace) -> int:
    return 1 if request_and_show(args, "resume")["mode"] == "safe" else 0

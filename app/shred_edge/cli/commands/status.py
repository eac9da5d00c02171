"""`shred-edge status`: show what a run is doing, or what a board is running and which releases it holds."""

from argparse import ArgumentParser, Namespace

from shred_edge.cli.options.controller import add_controller, request_and_show


def configure(parser: ArgumentParser) -> None:
    add_controller(parser)


def main(args: Namespace) -> None:
    request_and_show(args, "status")

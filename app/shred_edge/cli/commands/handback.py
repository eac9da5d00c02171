"""`shred-edge handback`: let the incumbent drive again. Exits with 1 if it is silent, and the rig is safe."""

from argparse import ArgumentParser, Namespace

from shred_edge.cli.options.controller import add_controller, request_and_show


def configure(parser: ArgumentParser) -> None:
    add_controller(parser)


def main(args: Namespace) -> int:
    return 1 if request_and_show(args, "handback") == "safe" else 0

"""`shred-edge resume`: let the policy drive again after a fault. Exits with 1 if it still does not."""

from argparse import ArgumentParser, Namespace

from shred_edge.cli.options.controller import add_controller, request_and_show


def configure(parser: ArgumentParser) -> None:
    add_controller(parser)


def main(args: Namespace) -> int:
    return 1 if request_and_show(args, "resume") in ("safe", "fallback") else 0

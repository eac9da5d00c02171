"""`shred-edge handover`: let the policy drive, in place of the incumbent. Exits with 1 if that is refused."""

from argparse import ArgumentParser, Namespace

from shred_common.operator_requests import handover_request
from shred_edge.cli.options.common import seconds
from shred_edge.cli.options.controller import add_controller, request_and_show


def configure(parser: ArgumentParser) -> None:
    add_controller(parser)
    parser.add_argument(
        "--for",
        dest="for_s",
        type=seconds,
        metavar="SECONDS",
        help="hand back by itself after this long (default: only on request)",
    )


def main(args: Namespace) -> None:
    request_and_show(args, handover_request(args.for_s))

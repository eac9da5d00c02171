"""`shred-edge identify`: fit a twin of a rig to its logs."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import shred_edge
from shred_edge.cli.options.common import add_json, add_report, show
from shred_edge.cli.options.data import (
    DATA_HELP,
    DATA_OPTIONS,
    EXPERT_OPTIONS,
    add_data_options,
    add_expert_options,
    channels,
)


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("data", type=Path, nargs="+", metavar="DATA", help=DATA_HELP)
    parser.add_argument("--out", type=Path, required=True, metavar="NAME.twin", help="the twin to write")
    add_data_options(parser)
    add_expert_options(parser)
    parser.add_argument(
        "--external",
        type=channels,
        default=[],
        metavar="a,b",
        help="sensors that the commands do not affect, such as a load (default: found from the data)",
    )
    parser.add_argument(
        "--test",
        type=Path,
        nargs="+",
        metavar="DATA",
        help="logs to judge the twin by, which it is not fitted to (default: the last fifth of the data)",
    )
    add_report(parser)
    add_json(parser)


def main(args: Namespace) -> int:
    options = {
        name: getattr(args, name) for name in (*DATA_OPTIONS, *EXPERT_OPTIONS, "test", "report", "external")
    }
    result = shred_edge.identify(args.data, args.out, **options)
    show(args, result, f"{result['summary']}\nWrote {args.out}.")
    return 0 if result["trusted"] else 1

"""`shred-edge preview`: show how data will be read."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import shred_edge
from shred_edge.cli.options.common import add_json, add_report, at_least, show
from shred_edge.cli.options.data import (
    DATA_HELP,
    DATA_OPTIONS,
    EXPERT_OPTIONS,
    add_data_options,
    add_expert_options,
)
from shred_edge.report.preview_tables import preview_text


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("data", type=Path, nargs="+", metavar="DATA", help=DATA_HELP)
    add_data_options(parser)
    add_expert_options(parser)
    parser.add_argument(
        "--config", type=Path, metavar="FILE.toml", help="`train`'s settings, which options override"
    )
    parser.add_argument(
        "--seed",
        type=at_least(0),
        metavar="N",
        help="the random seed for sensors placed at random (default: 0)",
    )
    add_report(parser)
    add_json(parser)


def main(args: Namespace) -> None:
    names = (*DATA_OPTIONS, *EXPERT_OPTIONS, "config", "seed", "report")
    result = shred_edge.preview(args.data, **{name: getattr(args, name) for name in names})
    ending = f"Wrote {args.report}." if args.report else "For a plot of each channel, add --report FILE.html."
    show(args, result, f"{preview_text(result)}\n\n{ending}")

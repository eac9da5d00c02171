"""`shred-edge compare`: put bundles side by side."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import shred_edge
from shred_edge.cli.options.common import add_json, add_plant, add_report, add_seed, at_least, show
from shred_edge.cli.options.data import DATA_HELP, add_time
from shred_runtime.inference.engines import PRECISION_CHOICES


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "bundles",
        type=Path,
        nargs="+",
        metavar="BUNDLE",
        help="two or more .shred files, the reference first",
    )
    add_plant(parser)
    add("--data", type=Path, nargs="+", metavar="DATA", help=f"{DATA_HELP}, to measure offline errors on")
    add_time(parser)
    add(
        "--episodes",
        type=at_least(2),
        default=20,
        metavar="N",
        help="the number of scenarios (default: %(default)s)",
    )
    add_seed(parser, "the scenarios")
    add("--precision", choices=PRECISION_CHOICES, default="auto", help="as for `run` (default: %(default)s)")
    add_report(parser)
    add_json(parser)


def main(args: Namespace) -> None:
    from shred_edge.report.comparison import comparison_text  # here, so that --help needs no desktop extra

    names = ("plant", "expert", "data", "report", "episodes", "seed", "precision", "time")
    result = shred_edge.compare(args.bundles, **{name: getattr(args, name) for name in names})
    show(args, result, comparison_text(result))

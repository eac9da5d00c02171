"""`shred-edge improve`: tune a run through a twin."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import shred_edge
from shred_edge.cli.options.common import add_json, add_seed, show


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="RUN", help="a run folder with a stateful policy")
    parser.add_argument("--plant", required=True, metavar="NAME.twin", help="a trusted twin from `identify`")
    parser.add_argument("--out", type=Path, required=True, metavar="RUN", help="the run folder to write")
    parser.add_argument(
        "--cost",
        metavar="FILE.py:NAME",
        help="a function of the readings and the commands to minimise. The file is run "
        "(default: the absolute tracking error)",
    )
    add_seed(parser, "the scenarios")
    add_json(parser)


def main(args: Namespace) -> None:
    result = shred_edge.improve(args.run, args.out, plant=args.plant, cost=args.cost, seed=args.seed)
    show(
        args,
        result,
        f"{result['summary']}\nWrote {args.out}. Export it with the same --plant, for its verdict.",
    )

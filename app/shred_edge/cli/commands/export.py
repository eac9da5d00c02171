"""`shred-edge export`: turn a run into a verified bundle."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import shred_edge
from shred_edge.cli.options.common import add_json, add_plant, show
from shred_edge.report.bundle_tables import bundle_text


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="RUN", help="a run folder written by `train` or `import`")
    parser.add_argument("--out", type=Path, required=True, metavar="BUNDLE", help="the .shred file to write")
    add_plant(parser)
    add_json(parser)


def main(args: Namespace) -> None:
    result = shred_edge.export(args.run, args.out, plant=args.plant)
    show(args, result, f"{bundle_text(result)}\nWrote {args.out}.")

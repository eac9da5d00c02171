"""`shred-edge export`: turn a run into a verified bundle."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from shred_edge.cli.options.common import add_json, add_plant, show
from shred_edge.cli.options.thresholds import add_thresholds, given_thresholds
from shred_edge.report.bundle_tables import bundle_text


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="RUN", help="a run folder written by `train` or `import`")
    parser.add_argument("--out", type=Path, required=True, metavar="BUNDLE", help="the .shred file to write")
    add_plant(parser)
    add_thresholds(parser)
    add_json(parser)


def main(args: Namespace) -> None:
    from shred_edge.api.export import GateError, export  # here, so that --help needs no desktop extra

    try:
        result = export(args.run, args.out, plant=args.plant, expert=args.expert, **given_thresholds(args))
    except GateError as error:
        show(args, error.description, bundle_text(error.description))
        raise
    show(args, result, f"{bundle_text(result)}\nWrote {args.out}.")

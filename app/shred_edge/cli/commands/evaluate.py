"""`shred-edge evaluate`: measure a bundle's offline error on demonstrations."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import shred_edge
from shred_edge.cli.options.common import add_bundle, add_engine, add_json, show
from shred_edge.cli.options.data import DATA_HELP, add_time
from shred_edge.report.bundle_tables import errors_text


def configure(parser: ArgumentParser) -> None:
    add_bundle(parser)
    parser.add_argument("data", type=Path, nargs="+", metavar="DATA", help=DATA_HELP)
    add_time(parser)
    add_engine(parser)
    add_json(parser)


def main(args: Namespace) -> None:
    result = shred_edge.evaluate(
        args.bundle, args.data, precision=args.precision, engine=args.engine, time=args.time
    )
    heading = f"Episodes: {result['episodes']}. Run in {result['precision']} on {result['engine']}."
    if recorded := result["policy_episodes"]:
        which = "The commands" if recorded == result["episodes"] else f"In {recorded} episodes, the commands"
        heading += f"\n{which} compared with are a policy's, from a record, and not an expert's."
    show(args, result, f"{heading}\n{errors_text(result['errors'])}")

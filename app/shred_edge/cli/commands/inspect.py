"""`shred-edge inspect`: show what a bundle holds, how it scored, and how it would run here."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from shred_edge.api.paths import refuse_to_overwrite
from shred_edge.cli.options.common import add_bundle, add_json, show
from shred_edge.report.bundle_tables import bundle_text, describe
from shred_runtime.bundle.archive import Bundle
from shred_runtime.inference.engine_selection import load_verified_runner


def configure(parser: ArgumentParser) -> None:
    add_bundle(parser)
    parser.add_argument(
        "--report", type=Path, metavar="FILE.html", help="also write an HTML report with charts"
    )
    add_json(parser)


def main(args: Namespace) -> None:
    bundle = Bundle.load(args.bundle)
    engine = load_verified_runner(bundle, may_compile=True).engine
    if args.report:
        from shred_edge.report.html import Report  # only this needs the desktop extra

        refuse_to_overwrite(args.report, args.bundle)
        Report.of_bundle(bundle).write(args.report)
    description = describe(bundle)
    result = {**description, "here": {"engine": engine.name, "precision": engine.precision}}
    choice = f"On this machine, auto runs {engine.precision} on {engine.name}."
    show(args, result, f"{bundle_text(description)}\n{choice}")

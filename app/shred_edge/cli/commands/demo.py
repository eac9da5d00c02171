"""`shred-edge demo`: run the whole chain on a simulated flow."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from shred_edge.cli.options.common import add_json, show
from shred_edge.report.cost_tables import cost_rows
from shred_edge.report.text import table


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("demo"),
        metavar="DIR",
        help="the folder for the demonstrations, the run, the bundle and the report (default: %(default)s)",
    )
    add_json(parser)


def main(args: Namespace) -> int:
    from shred_edge.api.demo import run_demo  # here, so that --help works without the desktop extra

    result = run_demo(args.out)
    summaries = [result["healthy"], result["failing"]]
    commands = "\n".join(f"  {command}" for command in result["commands"])
    paragraphs = [
        f"\nThe demo did what these commands do:\n{commands}",
        table(cost_rows(summaries)),
        result["verdict"],
        f"See {result['report']}",
    ]
    show(args, result, "\n\n".join(paragraphs))
    return 0 if all(summary["passed"] for summary in summaries) else 1

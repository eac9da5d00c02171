"""`shred-edge demo`: run the whole chain on a simulated flow, or on a simulated heater."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from shred_edge.cli.options.common import add_json, show
from shred_edge.report.cost_tables import cost_rows
from shred_edge.report.text import table


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "plant",
        nargs="?",
        choices=("gyre", "heater"),
        default="gyre",
        help="gyre: a flow, from a simulator, by the paper's method. heater: from five logs of a PI "
        "controller to a twin and a better controller (default: %(default)s)",
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("demo"),
        metavar="DIR",
        help="the folder for the demonstrations, the run, the bundle and the report (default: %(default)s)",
    )
    add_json(parser)


def main(args: Namespace) -> int:
    # Imported here, so that --help works without the desktop extra.
    from shred_edge.api.demo import DemoResult, run_demo
    from shred_edge.api.heater_demo import HeaterDemoResult, run_heater_demo

    result: DemoResult | HeaterDemoResult
    if args.plant == "heater":
        result = heater = run_heater_demo(args.out)
        summaries = [heater["healthy"]]
        rows = [
            (load, *(f"{each[who]:.3f} °C" for who in ("policy", "expert")))
            for load, each in heater["offsets"].items()
        ]
        extra = [
            table([("Lasting offset under", "Policy", "PI controller"), *rows]),
            f"From the logs alone: {heater['improvement']['summary']} "
            f'Its verdict there was "{heater["verdict_on_twin"]}".',
        ]
    else:
        result = gyre = run_demo(args.out)
        summaries, extra = [gyre["healthy"], gyre["failing"]], []
    commands = "\n".join(f"  {command}" for command in result["commands"])
    paragraphs = [
        f"\nThe demo did what these commands do:\n{commands}",
        table(cost_rows(summaries)),
        *extra,
        result["verdict"],
        f"See {result['report']}",
    ]
    show(args, result, "\n\n".join(paragraphs))
    return 0 if all(summary["passed"] for summary in summaries) else 1

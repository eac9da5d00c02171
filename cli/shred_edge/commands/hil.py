from argparse import ArgumentParser, Namespace
from pathlib import Path

from shred_edge.describing import cost_rows, setup_title, table
from shred_edge.options import add_bundle, add_engine, add_json, at_least, show
from shred_runtime.bundle import Bundle


def configure(parser: ArgumentParser) -> None:
    add_bundle(parser)
    parser.add_argument(
        "--link", choices=("serial", "mqtt"), default="serial", help="for the sensors; commands go over MQTT"
    )
    parser.add_argument(
        "--fault",
        action="append",
        default=[],
        metavar="SPEC",
        help="drop=0.5, outage=3.0 or gap=1.0; repeatable",
    )
    parser.add_argument("--episodes", type=at_least(1), default=10, metavar="N", help="default 10")
    parser.add_argument(
        "--seed", type=at_least(0), default=0, metavar="N", help="another gives other scenarios"
    )
    parser.add_argument("--broker", metavar="URL", help="use this broker, and not the embedded one")
    parser.add_argument("--max-ratio", type=float, metavar="X", help="fail above X times the expert's cost")
    parser.add_argument("--report", type=Path, metavar="FILE.html", help="write a report with pictures")
    add_engine(parser)
    add_json(parser)


def main(args: Namespace) -> int:
    from shred_edge.hardware_loop import HardwareLoop, Setup
    from shred_edge.report import Report

    bundle = Bundle.load(args.bundle)
    setup = Setup(args.link, args.fault, args.precision, args.engine, args.broker)
    result = HardwareLoop(bundle, args.episodes, args.seed, landmarks=bool(args.report)).run(setup)
    if args.report:
        Report.of_bundle(bundle, [result]).write(args.report)
    summary = result.summary
    verdict = "Passed." if summary["passed"] else "FAILED: the policy does no better than no control."
    if summary["passed"] and args.max_ratio is not None and not summary["cost_ratio"] <= args.max_ratio:
        summary["passed"], verdict = False, f"FAILED: the cost is over {args.max_ratio:g} times the expert's."
    show(args, summary, f"{table(cost_rows({setup_title(summary): summary}))}\n{verdict}")
    return 0 if summary["passed"] else 1

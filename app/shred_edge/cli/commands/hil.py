from argparse import ArgumentParser, Namespace
from pathlib import Path

from shred_deploy.desktop.ssh import Board
from shred_edge.cli.options.board import add_login
from shred_edge.cli.options.common import (
    add_bundle,
    add_engine,
    add_json,
    add_plant,
    at_least,
    refuse_to_overwrite,
    show,
)
from shred_edge.report.cost_tables import cost_rows, format_runtime_stats, setup_title, sweep_rows
from shred_edge.report.text import table
from shred_runtime.bundle.archive import Bundle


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
        help="drop=0.5, outage=3.0, gap=1.0, delay=2, noise=0.02, stuck=NAME or spike=0.05; repeatable",
    )
    parser.add_argument("--real-time", action="store_true", help="the plant keeps time, and does not wait")
    parser.add_argument("--sweep", action="store_true", help="also vary the probability of losing a reading")
    parser.add_argument("--episodes", type=at_least(1), default=10, metavar="N", help="default 10")
    parser.add_argument(
        "--seed", type=at_least(0), default=0, metavar="N", help="another gives other scenarios"
    )
    parser.add_argument("--broker", metavar="URL", help="use this broker, and not the embedded one")
    parser.add_argument("--max-ratio", type=float, metavar="X", help="fail above X times the expert's cost")
    parser.add_argument("--report", type=Path, metavar="FILE.html", help="write a report with pictures")
    parser.add_argument("--board", metavar="[USER@]HOST", help="run the controller there, and not here")
    add_login(parser)
    parser.add_argument(
        "--serial", nargs=2, metavar=("HERE", "THERE"), help="the ports at the ends of a cable to the board"
    )
    parser.add_argument("--baud", type=at_least(1), default=115200, help="of that cable (default 115200)")
    add_plant(parser)
    add_engine(parser)
    add_json(parser)


def main(args: Namespace) -> int:
    from shred_edge.closed_loop.policies import parse_faults
    from shred_edge.hil.runner import HilRunner, HilSetup
    from shred_edge.report.html import Report
    from shred_sim.hil.plant_io import Cable

    bundle = Bundle.load(args.bundle)
    if args.report:
        refuse_to_overwrite(args.report, args.bundle)
    board = None if args.board is None else Board(args.board, args.ssh_config, args.python)
    cable = Cable(args.serial[0], args.serial[1], args.baud) if args.serial else None
    setup = HilSetup(
        args.link, args.fault, args.precision, args.engine, args.broker, args.real_time, board, cable
    )
    parse_faults(bundle, args.fault)  # a mistake is refused before anything is simulated
    loop = HilRunner(bundle, args.episodes, args.seed, bool(args.report), args.plant)
    result = loop.run(setup)
    summary = result.summary
    parts = [table(cost_rows({setup_title(summary): summary})), format_runtime_stats(summary)]
    if args.sweep:
        summary["sweep"] = loop.sweep(setup)
        parts.append(table(sweep_rows(summary)))
    if args.report:
        Report.of_bundle(bundle, [result]).write(args.report)
    verdict = (
        "Passed." if summary["passed"] else "FAILED: the policy diverges, or does no better than no control."
    )
    if summary["passed"] and args.max_ratio is not None and not summary["cost_ratio"] <= args.max_ratio:
        summary["passed"], verdict = False, f"FAILED: the cost is over {args.max_ratio:g} times the expert's."
    show(args, summary, "\n\n".join([*parts, verdict]))
    return 0 if summary["passed"] else 1

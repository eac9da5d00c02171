"""`shred-edge hil`: close the loop with a simulated plant, over real links."""

import os
from argparse import ArgumentParser, Namespace
from pathlib import Path

from shred_bridge.config.loader import load_rig
from shred_deploy.desktop.ssh import Board
from shred_edge.api.paths import refuse_to_overwrite
from shred_edge.cli.options.board import add_login
from shred_edge.cli.options.common import (
    add_bundle,
    add_engine,
    add_json,
    add_plant,
    add_report,
    add_seed,
    at_least,
    show,
)
from shred_edge.cli.options.thresholds import add_thresholds, given_thresholds
from shred_edge.closed_loop.verdict.thresholds import Thresholds
from shred_edge.hil.links import LINKS
from shred_edge.report.cost_tables import hil_text
from shred_runtime.bundle.archive import Bundle


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add_bundle(parser)
    add(
        "--rig",
        type=Path,
        metavar="RIG.toml",
        help="a rig file whose limits, slew, scaling, budgets and trips to test. Its links are not opened",
    )
    add(
        "--link",
        choices=LINKS,
        default="serial" if hasattr(os, "openpty") else None,
        help="the link that carries the readings. Commands always go over MQTT "
        "(default: serial, or on Windows mqtt unless --serial is given)",
    )
    add(
        "--fault",
        action="append",
        default=[],
        metavar="SPEC",
        help="a sensor fault to inject, such as drop=0.5, outage=3.0, gap=1.0, delay=2, noise=0.02, "
        "stuck=NAME or spike=0.05. Repeat the option for several (default: none)",
    )
    add(
        "--real-time",
        action="store_true",
        help="step the plant by the clock (default: lockstep, in which it waits for each command)",
    )
    add("--sweep", action="store_true", help="also measure the cost with 0 to 90%% of the readings lost")
    add(
        "--episodes",
        type=at_least(1),
        default=10,
        metavar="N",
        help="the number of scenarios to play (default: %(default)s)",
    )
    add_seed(parser, "the scenarios and the faults")
    add("--broker", metavar="URL", help="an MQTT broker that needs no password (default: an embedded one)")
    add_thresholds(parser)
    add_report(parser)
    add("--board", metavar="[USER@]HOST", help="run the controller on this board (default: on this machine)")
    add_login(parser)
    add(
        "--serial",
        nargs=2,
        metavar=("HERE", "THERE"),
        help="the ports at the two ends of a serial cable to the board (default: a local pseudo-terminal)",
    )
    add(
        "--target",
        metavar="cortex-m4|uno|PORT",
        help="test the C that `codegen` writes: on an emulated chip, or on a board at this serial port",
    )
    add(
        "--baud",
        type=at_least(1),
        default=115200,
        help="the baud rate of that cable or port (default: %(default)s)",
    )
    add_plant(parser)
    add_engine(parser)
    add_json(parser)


def main(args: Namespace) -> int:
    # Imported here, so that --help works without the desktop extra.
    from shred_edge.api.hil import run_hil
    from shred_edge.closed_loop.plants.rig_under_test import RigUnderTest
    from shred_edge.hil.testbed import HilSetup
    from shred_sim.hil.plant_io import Cable

    bundle = Bundle.load(args.bundle)
    if args.report:
        refuse_to_overwrite(args.report, args.bundle, args.rig)
    setup = HilSetup(
        link=args.link or ("serial" if args.serial or args.target else "mqtt"),
        faults=args.fault,
        precision=args.precision,
        engine=args.engine,
        broker=args.broker,
        real_time=args.real_time,
        board=None if args.board is None else Board(args.board, args.ssh_config, args.python),
        cable=Cable(args.serial[0], args.serial[1], args.baud) if args.serial else None,
        rig=RigUnderTest(bundle, load_rig(args.rig)) if args.rig else None,
        target=args.target,
        baud=args.baud,
    )
    summary, verdict = run_hil(
        bundle,
        setup,
        episodes=args.episodes,
        seed=args.seed,
        plant=args.plant,
        expert=args.expert,
        sweep=args.sweep,
        thresholds=Thresholds(**given_thresholds(args)),
        report=args.report,
    )
    show(args, summary, hil_text(summary, verdict))
    return 0 if summary["passed"] else 1

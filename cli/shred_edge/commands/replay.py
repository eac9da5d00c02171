from argparse import ArgumentParser, Namespace
from pathlib import Path

from shred_bridge.rigfile import load_rig
from shred_edge.options import add_bundle, add_engine, add_json, show
from shred_runtime.actuators import Actuators
from shred_runtime.bundle import Bundle
from shred_runtime.pilot import Pilot
from shred_runtime.replay import replay
from shred_runtime.selection import choose


def configure(parser: ArgumentParser) -> None:
    add_bundle(parser)
    parser.add_argument("readings", type=Path, metavar="READINGS", help="a CSV log, or a record")
    parser.add_argument("--out", type=Path, required=True, metavar="COMMANDS.csv", help="the file to write")
    parser.add_argument("--rig", type=Path, metavar="RIG.toml", help="apply this rig's actuators and limits")
    add_engine(parser)
    add_json(parser)


def main(args: Namespace) -> None:
    bundle = Bundle.load(args.bundle)
    actuators = Actuators(bundle, load_rig(args.rig) if args.rig else None)
    modes = replay(Pilot(choose(bundle, args.precision, args.engine), actuators), args.readings, args.out)
    steps, counts = sum(modes.values()), ", ".join(f"{count} {mode}" for mode, count in modes.items())
    show(args, {"steps": steps, "modes": modes}, f"{args.out}: {steps} steps ({counts}).")

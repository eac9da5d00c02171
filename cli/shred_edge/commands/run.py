import logging
import signal
from argparse import ArgumentParser, Namespace
from contextlib import ExitStack
from pathlib import Path

from shred_bridge.errors import InputError
from shred_bridge.rig import Rig
from shred_bridge.rigfile import load_rig
from shred_edge.options import add_bundle, add_engine, add_json, show
from shred_runtime.actuators import Actuators
from shred_runtime.bundle import Bundle
from shred_runtime.loop import Loop
from shred_runtime.pilot import Pilot
from shred_runtime.record import CsvRecord
from shred_runtime.selection import choose

log = logging.getLogger(__name__)


def configure(parser: ArgumentParser) -> None:
    add_bundle(parser)
    parser.add_argument("--rig", type=Path, required=True, metavar="RIG.toml", help="how the bench is wired")
    parser.add_argument("--record", type=Path, metavar="FILE.csv", help="write one row for each tick")
    parser.add_argument(
        "--lockstep", action="store_true", help="tick once for each reading, not by the clock"
    )
    add_engine(parser)
    add_json(parser)


def main(args: Namespace) -> None:
    bundle, rigfile = Bundle.load(args.bundle), load_rig(args.rig)
    manifest, actuators = bundle.manifest, Actuators(bundle, rigfile)
    stepper = choose(bundle, args.precision, args.engine)
    with ExitStack() as stack:
        rig = stack.enter_context(
            Rig(rigfile, manifest.sensors, actuators.widths, manifest.period_s, args.lockstep)
        )
        record = None
        if args.record:
            try:
                file = stack.enter_context(args.record.open("w", encoding="utf-8", newline=""))
            except OSError as error:
                raise InputError(f"{args.record}: cannot be written ({error.strerror}).") from error
            record = CsvRecord(file, manifest.sensors, actuators.widths)
        loop = Loop(rig, Pilot(stepper, actuators), record)
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: loop.stop())
        log.info("Running %s in %s on %s.", bundle.path, stepper.engine.precision, stepper.engine.name)
        loop.run(args.lockstep)
    result = {"ticks": loop.ticks, "skipped": loop.skipped, "dropped": rig.dropped}
    show(args, result, f"Stopped after {loop.ticks} ticks, with {loop.skipped} skipped.")

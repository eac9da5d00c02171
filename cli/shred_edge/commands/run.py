import logging
import signal
from argparse import ArgumentParser, Namespace
from contextlib import nullcontext
from pathlib import Path

from shred_bridge.rig import Rig
from shred_bridge.rigfile import load_rig
from shred_edge.options import add_bundle, add_engine, add_json, at_least, refuse_to_overwrite, show
from shred_runtime.bundle import Bundle
from shred_runtime.commentary import Commentary
from shred_runtime.loop import Loop
from shred_runtime.pilot import Pilot
from shred_runtime.record import is_csv
from shred_runtime.recorder import LIMIT_BYTES, Recorder
from shred_runtime.selection import choose

log = logging.getLogger(__name__)


def configure(parser: ArgumentParser) -> None:
    add_bundle(parser)
    parser.add_argument("--rig", type=Path, required=True, metavar="RIG.toml", help="how the bench is wired")
    parser.add_argument("--record", type=Path, metavar="FILE", help="write each tick, as MCAP or to a .csv")
    parser.add_argument(
        "--record-limit",
        type=at_least(1),
        default=LIMIT_BYTES >> 20,
        metavar="MB",
        help="past this the oldest ticks are deleted (default %(default)s)",
    )
    parser.add_argument(
        "--lockstep", action="store_true", help="tick once for each reading, not by the clock"
    )
    add_engine(parser)
    add_json(parser)


def main(args: Namespace) -> None:
    bundle, rigfile = Bundle.load(args.bundle), load_rig(args.rig)
    pilot = Pilot(choose(bundle, args.precision, args.engine), rigfile)
    manifest, engine = bundle.manifest, pilot.stepper.engine
    rig = Rig(rigfile, manifest.sensors, pilot.actuators.widths, manifest.period_s, args.lockstep)
    commentary, recorder = Commentary(pilot), _recorder(args, pilot) if args.record else None
    loop = Loop(rig, pilot, [commentary, recorder] if recorder else [commentary])
    if manifest.calibration is None:
        log.warning(
            "%s: has no calibration, so no screening and no blind budget. Export it again.", bundle.path
        )

    _obey_signals(loop)
    with rig, recorder or nullcontext():
        log.info("Running %s in %s on %s.", bundle.path, engine.precision, engine.name)
        loop.run(args.lockstep)

    unrecorded = recorder.lost if recorder else 0
    counts = {"ticks": loop.ticks, "skipped": loop.skipped, "unrecorded": unrecorded}
    text = f"Stopped after {loop.ticks} ticks ({commentary.text()}), with {loop.skipped} skipped."
    text += f" The record lacks {unrecorded} of them." if unrecorded else ""
    show(args, {**counts, **commentary.summary(), "dropped": rig.dropped}, text)


def _recorder(args: Namespace, pilot: Pilot) -> Recorder:
    refuse_to_overwrite(args.record, args.bundle, args.rig)
    if is_csv(args.record) and pilot.rigfile and any(s.stamp for s in pilot.rigfile.sensors.values()):
        log.warning("%s: a CSV record leaves out late readings. Name a .mcap file to keep them.", args.record)
    return Recorder(args.record, pilot, args.record_limit << 20, patient=args.lockstep)


def _obey_signals(loop: Loop) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: loop.stop())
    if hasattr(signal, "SIGHUP"):  # Windows has neither of these
        signal.signal(signal.SIGUSR1, lambda *_: loop.resume())
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
            signal.signal(signal.SIGHUP, lambda *_: loop.stop())

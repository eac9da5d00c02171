from argparse import ArgumentParser, Namespace
from pathlib import Path

from shred_bridge.config.loader import load_rig
from shred_edge.cli.options.common import add_bundle, add_engine, add_json, refuse_to_overwrite, show
from shred_edge.cli.options.data import add_time
from shred_runtime.bundle.archive import Bundle
from shred_runtime.control.supervisor import Supervisor
from shred_runtime.inference.engine_selection import load_verified_runner
from shred_runtime.inference.engines import engines_for
from shred_runtime.records.replay import Difference, read_log, replay


def configure(parser: ArgumentParser) -> None:
    add_bundle(parser)
    parser.add_argument(
        "readings", type=Path, metavar="READINGS", help="a record, or a CSV, xlsx, MATLAB or Parquet log"
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="COMMANDS.csv", help="the file to write, or a .mcap"
    )
    parser.add_argument(
        "--rig",
        type=Path,
        metavar="RIG.toml",
        help="apply its limits and budgets (default: an MCAP record's)",
    )
    add_time(parser)
    add_engine(parser)
    add_json(parser)


def main(args: Namespace) -> None:
    refuse_to_overwrite(args.out, args.bundle, args.readings, args.rig)
    bundle = Bundle.load(args.bundle)
    rigfile = load_rig(args.rig) if args.rig else None
    logged = read_log(args.readings, bundle.manifest, rigfile, args.time)
    precision = args.precision
    if precision == "auto" and engines_for(args.engine, logged.precision):
        precision = logged.precision
    supervisor = Supervisor(load_verified_runner(bundle, precision, args.engine), logged.rigfile)
    event_log, differences = replay(supervisor, args.readings, logged, args.out)

    steps = event_log.modes.total()
    compared = {name: difference.to_json() for name, difference in differences.items()}
    lines = [
        f"{args.out}: {steps} steps ({event_log.text()}).",
        *(_words(*item) for item in differences.items()),
    ]
    show(args, {"steps": steps, **event_log.summary(), "differences": compared}, "\n".join(lines))


def _words(name: str, difference: Difference) -> str:
    if not difference.largest:
        return f"{name}: the same as in the record."
    return (
        f"{name}: differs from the record by {100 * difference.errors.relative_l2:.3g}% (relative L2), "
        f"and by {difference.largest:.3g} at most, at step {difference.step}."
    )

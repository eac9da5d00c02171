"""`shred-edge replay`: run logged readings through a bundle, and compare its commands with the log's."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from shred_bridge.config.loader import load_rig
from shred_common.number_text import number_text, percent_text
from shred_common.run_text import sharing_lines
from shred_edge.api.paths import refuse_to_overwrite
from shred_edge.cli.options.common import add_bundle, add_engine, add_json, show
from shred_edge.cli.options.data import add_time
from shred_runtime.bundle.archive import Bundle
from shred_runtime.records.reader import read_replay_input
from shred_runtime.records.replay import Difference, replay, supervisor_for
from shred_runtime.results import format_counts


def configure(parser: ArgumentParser) -> None:
    add_bundle(parser)
    parser.add_argument(
        "readings", type=Path, metavar="READINGS", help="a record, or a CSV, xlsx, MATLAB or Parquet log"
    )
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="COMMANDS.csv",
        help="the file of commands to write: CSV, or MCAP if its name ends in .mcap",
    )
    parser.add_argument(
        "--rig",
        type=Path,
        metavar="RIG.toml",
        help="a rig file whose limits and blind budgets to apply (default: those stored in an MCAP record)",
    )
    add_time(parser)
    add_engine(parser)
    add_json(parser)


def main(args: Namespace) -> None:
    refuse_to_overwrite(args.out, args.bundle, args.readings, args.rig)
    bundle = Bundle.load(args.bundle)
    rigfile = load_rig(args.rig) if args.rig else None
    logged = read_replay_input(args.readings, bundle.manifest, rigfile, args.time)
    supervisor = supervisor_for(bundle, logged, args.precision, args.engine)
    result = replay(supervisor, args.readings, logged, args.out)

    lines = [f"{args.out}: {result['steps']} steps ({format_counts(result)})."]
    lines += [_format_difference(name, difference) for name, difference in result["differences"].items()]
    show(args, result, "\n".join([*lines, *sharing_lines(result)]))


def _format_difference(name: str, difference: Difference) -> str:
    if not difference["largest"]:
        return f"{name}: the same as in the record."
    return (
        f"{name}: differs from the record by {percent_text(difference['relative_l2'])} (relative L2), "
        f"and by {number_text(difference['largest'], 3)} at most, at step {difference['step']}."
    )

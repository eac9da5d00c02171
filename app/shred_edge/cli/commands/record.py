"""`shred-edge record`: log a rig while another controller drives it, as a CSV file for `train`."""

import math
from argparse import ArgumentParser, Namespace
from pathlib import Path

from shred_bridge.config.loader import load_rig
from shred_edge.api.paths import refuse_to_overwrite
from shred_edge.cli.options.common import add_json, seconds, show
from shred_edge.recording import record_rig


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--rig",
        type=Path,
        required=True,
        metavar="RIG.toml",
        help="the rig file, which says how the rig is wired",
    )
    parser.add_argument(
        "--period", type=seconds, required=True, metavar="SECONDS", help="the time between rows"
    )
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.csv", help="the file to write")
    parser.add_argument(
        "--seconds", type=seconds, default=math.inf, help="how long to record (default: until Ctrl-C)"
    )
    add_json(parser)


def main(args: Namespace) -> None:
    rigfile = load_rig(args.rig)
    refuse_to_overwrite(args.out, args.rig)
    result = record_rig(rigfile, args.out, args.period, args.seconds)
    gaps = "".join(f" {name} is missing from {count}." for name, count in result["missing"].items() if count)
    show(args, result, f"{args.out}: {result['rows']} rows.{gaps}")

"""`shred-edge generate`: write training data from a plant's expert."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import shred_edge
from shred_edge.cli.options.common import add_expert, add_json, at_least, names, show
from shred_sim.registry import PLANTS, PRESETS


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "plant",
        metavar="PLANT",
        help=f"{', '.join(PLANTS)}, or your own as FILE.py:NAME, NAME.twin, gym:ID or MODEL.fmu",
    )
    add_expert(parser)
    parser.add_argument(
        "--sensors",
        type=names,
        metavar="NAME,...",
        help="with gym:ID or MODEL.fmu, those that the policy may read, such as obs0,obs1 (default: all)",
    )
    parser.add_argument(
        "--preset", choices=PRESETS, default="quick", help="the mesh size (default: %(default)s)"
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DATA", help="the folder to write")
    parser.add_argument(
        "--clean",
        type=at_least(1),
        metavar="N",
        help="the number of episodes that follow the expert exactly (default: the plant's own)",
    )
    parser.add_argument(
        "--disturbed",
        type=at_least(0),
        metavar="N",
        help="the number of episodes with noise added to the commands, which show how the expert recovers "
        "(default: the plant's own)",
    )
    parser.add_argument(
        "--seed",
        type=at_least(0),
        default=0,
        metavar="N",
        help="the random seed for the scenarios and the noise (default: %(default)s)",
    )
    parser.add_argument("--fresh", action="store_true", help="replace the episodes that DATA already has")
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "--workers",
        type=at_least(1),
        metavar="N",
        help="the number of processes to use (default: one for each core)",
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster, as tcp://HOST:8786")
    add_json(parser)


def main(args: Namespace) -> None:
    options = ("expert", "sensors", "preset", "clean", "disturbed", "seed", "workers", "scheduler", "fresh")
    result = shred_edge.generate(args.plant, args.out, **{name: getattr(args, name) for name in options})
    clean, disturbed = result["clean"], result["disturbed"]
    mirrored = ", each with its mirror image" if result["files"] > clean + disturbed else ""
    failed = f", less {len(result['failed'])} that failed" if result["failed"] else ""
    show(args, result, f"{args.out}: {clean} clean and {disturbed} disturbed episodes{mirrored}{failed}.")

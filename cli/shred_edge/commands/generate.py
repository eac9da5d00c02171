from argparse import ArgumentParser, Namespace
from pathlib import Path

import shred_edge
from shred_edge.options import add_json, at_least, show


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("plant", metavar="PLANT", help="gyre")
    parser.add_argument("--preset", choices=("quick", "lab", "paper"), default="quick", help="the mesh size")
    parser.add_argument("--out", type=Path, required=True, metavar="DATA", help="the folder to write")
    parser.add_argument("--clean", type=at_least(1), default=80, metavar="N", help="episodes (default 80)")
    parser.add_argument(
        "--disturbed",
        type=at_least(0),
        default=160,
        metavar="N",
        help="episodes that show recovery (default 160)",
    )
    parser.add_argument(
        "--seed", type=at_least(0), default=0, metavar="N", help="another gives other scenarios"
    )
    add_json(parser)


def main(args: Namespace) -> None:
    result = shred_edge.generate(
        args.plant, args.out, preset=args.preset, clean=args.clean, disturbed=args.disturbed, seed=args.seed
    )
    show(args, result, f"{args.out}: {args.clean} clean and {args.disturbed} disturbed episodes.")

"""`shred-edge codegen`: write a bundle as C."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from shred_edge.cli.options.common import add_bundle, add_json, show

if TYPE_CHECKING:
    from shred_edge.api.codegen import CodegenResult


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add_bundle(parser)
    add("--out", type=Path, required=True, metavar="DIR", help="the folder to write the C files to")
    add(
        "--rig",
        type=Path,
        metavar="RIG.toml",
        help="a rig file whose valid ranges, screening, budgets, trips, limits, slew and safe values to "
        "build in (default: none, and a step gives what Controller.step gives)",
    )
    add("--name", default="policy", help="what each file and function is named after (default: %(default)s)")
    add(
        "--precision",
        choices=("float32", "int8"),
        default="float32",
        help="how the weights are stored. int8 takes about a quarter of the flash (default: %(default)s)",
    )
    add("--arduino", action="store_true", help="write a library for the Arduino IDE and PlatformIO")
    add_json(parser)


def main(args: Namespace) -> None:
    from shred_edge.api.codegen import codegen  # here, so that --help stays quick

    result = codegen(
        args.bundle, args.out, rig=args.rig, name=args.name, precision=args.precision, arduino=args.arduino
    )
    show(args, result, _text(result, args.out))


def _text(result: "CodegenResult", out: Path) -> str:
    fits = [board for board, it_fits in result["fits"].items() if it_fits]
    too_small = [board for board in result["fits"] if board not in fits]
    flash, constants = _size(result["flash_bytes"]), _size(result["constants_bytes"])
    lines = [
        f"Wrote {len(result['files'])} files to {out}. Start at {result['name']}.h.",
        "",
        f"Flash       about {flash}, of which {constants} are constants",
        f"RAM         about {_size(result['ram_bytes'])}",
        f"Operations  {result['operations']:,} a step at most, every {result['period_s']:g} s",
        f"Error       {result['deviation']:.1e} from torch, in {result['precision']}",
    ]
    if fits:
        lines.append(f"Fits        {fits[0]}, and anything larger")
    if too_small:
        lines += ["", f"It is too large for {too_small[-1]}. To shrink it:"]
        lines += [f"  - {way}" for way in result["ways_to_shrink"]]
    lines += ["", "Left out:", *(f"  - {each}" for each in result["left_out"])]
    return "\n".join(lines + [f"\nWarning: {warning}" for warning in result["warnings"]])


def _size(count: int) -> str:
    return f"{count / 1000:,.1f} kB"

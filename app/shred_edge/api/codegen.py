"""`shred_edge.codegen`: write a bundle as C, for a microcontroller or any program of your own."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import TypedDict

from shred_bridge.config.loader import load_rig
from shred_bridge.config.warnings import limit_warnings
from shred_common.atomic import new_file
from shred_common.errors import InputError
from shred_edge.closed_loop.verdict import gate
from shred_export.c.arduino import SUMMARY, library_files
from shred_export.c.controller import BANNER, GeneratedController
from shred_export.c.footprint import BOARDS, Footprint, ways_to_shrink
from shred_runtime.bundle.archive import Bundle

MAX_CONSTANTS_BYTES = 16 << 20  # beyond the flash of any microcontroller, and minutes of a compiler's time
NOTABLE_ROUNDING = 1e-3


class CodegenResult(TypedDict):
    """What `shred-edge codegen --json` prints."""

    files: list[str]
    name: str
    precision: str
    int8_layers: list[str]
    supervised: bool
    sensors: list[str]
    commands: dict[str, int]
    period_s: float
    deviation: float
    constants_bytes: int
    flash_bytes: int
    ram_bytes: int
    operations: int
    fits: dict[str, bool]
    ways_to_shrink: list[str]
    left_out: list[str]
    warnings: list[str]


def codegen(
    bundle: str | PathLike[str],
    out: str | PathLike[str],
    *,
    rig: str | PathLike[str] | None = None,
    name: str = "policy",
    precision: str = "float32",
    arduino: bool = False,
) -> CodegenResult:
    """Write a bundle as C99 that needs no heap, and no library but the maths one. No compiler is run.

    Args:
        bundle: A `.shred` file from `export`.
        out: The folder to write to. Files that `codegen` wrote before are replaced, and others are kept.
        rig: A rig file. The C then has the supervisor: valid ranges, screening, blind budgets, trips, limits,
            slew and safe values. Without one, a step gives what `Controller.step` gives.
        name: Begins each file's name and each public identifier, so that two policies can share a program.
        precision: `"float32"`, or `"int8"` for weights in a quarter of the flash.
        arduino: Lay the folder out as a library for the Arduino IDE and PlatformIO, with example sketches.

    Returns:
        A dictionary, as `shred-edge codegen --json` prints it.

        files: the paths written, inside `out`.
        name, precision, int8_layers, supervised: what was made.
        sensors, commands, period_s: the readings in order; each command's number of values; and the period.
        deviation: from torch on the bundle's golden vectors, as a relative L2 error.
        constants_bytes: the size of the weights and settings.
        flash_bytes, ram_bytes: all that it needs, with estimates for the code and the stack.
        operations: the arithmetic of the networks in one step, at most, counting a multiply-add as two.
        fits, ways_to_shrink: whether it fits some usual boards, and how to make it smaller.
        left_out: what `run` would do, and the C does not.
        warnings: reasons to take care before it drives a rig.

    Raises:
        InputError: The bundle or the rig file is unreadable, or they do not fit each other; `name` cannot
            begin a C identifier; the policy is too large; or a file of yours in `out` would be replaced.
        ShredError: The weights do not reproduce the golden vectors in this precision.
    """
    loaded, out = Bundle.load(Path(bundle)), Path(out)
    controller = GeneratedController(loaded, None if rig is None else load_rig(Path(rig)), precision, name)
    program = controller.program
    footprint = Footprint.of(program)
    advice = ways_to_shrink(program, footprint, precision)
    if footprint.constants > MAX_CONSTANTS_BYTES:
        size = f"{footprint.constants / 1e6:,.0f} MB"
        raise InputError(
            f"{loaded.path}: would take {size} of flash, which is too much for C source. {advice[0]}"
        )
    files = library_files(controller) if arduino else controller.files()
    _write(out, files)
    fits = {board.name: footprint.fits(board) for board in BOARDS}
    return {
        "files": list(files),
        "name": name,
        "precision": precision,
        "int8_layers": list(program.int8),
        "supervised": rig is not None,
        "sensors": list(loaded.manifest.sensors),
        "commands": dict(controller.commands),
        "period_s": loaded.manifest.period_s,
        "deviation": controller.deviation,
        "constants_bytes": footprint.constants,
        "flash_bytes": footprint.flash,
        "ram_bytes": footprint.ram,
        "operations": program.operations,
        "fits": fits,
        "ways_to_shrink": [] if all(fits.values()) else advice,
        "left_out": controller.left_out(),
        "warnings": _warnings(controller),
    }


def _write(folder: Path, files: Mapping[str, str]) -> None:
    for file in files:
        if (path := folder / file).is_file() and not _is_ours(path):
            raise InputError(
                f"{path}: was not written by codegen, and would be lost. Choose another folder or name."
            )
    for file, text in files.items():
        with new_file(folder / file) as scratch:
            scratch.write_bytes(text.encode())


def _is_ours(path: Path) -> bool:
    content = path.read_bytes()
    return content.startswith(BANNER.encode()) or SUMMARY.encode() in content


def _warnings(controller: GeneratedController) -> list[str]:
    manifest, rigfile = controller.program.bundle.manifest, controller.rigfile
    found = [f"{finding} {fix}" for finding, fix in limit_warnings(rigfile)] if rigfile else []
    if (verdict := gate.stored_verdict(manifest)) != "pass":
        found.append(
            f'Its closed-loop verdict is "{verdict}", and not "pass". `shred-edge inspect` says why.'
        )
    if controller.program.int8:
        found.append("Export did not score these int8 weights in closed loop. `hil --target cortex-m4` does.")
    if controller.rounding > NOTABLE_ROUNDING:
        found.append(
            f"A float holds the readings too coarsely, which changes the commands by "
            f"{controller.rounding:.1%}. Train on readings with their large constant part taken off."
        )
    return found

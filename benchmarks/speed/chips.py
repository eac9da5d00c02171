"""Counts the instructions of a step on an emulated Cortex-M4, beside the peers that build for it."""

import subprocess
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.speed.c_peers import SHAPES, Contest
from shred_edge.hil.firmware.emulators import CHIPS, CORTEX_M4, emulated
from shred_edge.hil.firmware.protocol import Firmware
from shred_edge.report.text import table

STEPS = 32
# Each candidate is built in each way, and its fewest instructions count. Our C refuses -ffast-math.
FLAGS = (["-O2"], ["-O3"], ["-O3", "-ffast-math"])
# RTNeural takes its weights through std::vector, so it needs a heap, though not in a step.
SYMBOLS = ("end=0x20200000", "__dso_handle=0", "__exidx_start=0", "__exidx_end=0")
RUNTIME = ["-lstdc++", "--specs=nosys.specs", *(f"-Wl,--defsym={symbol}" for symbol in SYMBOLS)]


def main(work: Path, length: float, rtneural: Path | None, python: Path | None) -> None:
    for shape in SHAPES:
        contest = Contest(shape, work, rtneural, python)
        counts = {
            name: min(
                _instructions(contest, name, [*flags, *sources])
                for flags in FLAGS[: 2 if name == "Ours" else 3]
            )
            for name, sources in contest.sources.items()
        }
        rows = [(name, f"{count:,.0f}", f"{count / counts['Ours']:.2f}") for name, count in counts.items()]
        print(table([(contest.title, "Instructions a step", "/ ours"), *rows]), end="\n\n", flush=True)


def _instructions(contest: Contest, name: str, arguments: list) -> float:
    chip, compiled, image = CHIPS["cortex-m4"], contest.folder / "step.o", contest.folder / "firmware.elf"
    command = ["arm-none-eabi-gcc", *CORTEX_M4, "-w", "-ffunction-sections", f"-I{contest.folder}", "-c"]
    subprocess.run([*command, *arguments, "-o", compiled], check=True)
    chip.build([compiled, *RUNTIME], contest.folder, image)
    with emulated(chip, image) as port:
        firmware = Firmware(name, port, contest.readings.shape[1], contest.bundle.manifest.controls[0].size)
        firmware.connect()
        answers = [firmware.step(reading) for reading in contest.readings[:STEPS]]
    contest.check(name, np.array([answer.command for answer in answers]))
    return chip.units_per_tick * median(answer.ticks for answer in answers)

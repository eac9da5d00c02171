"""Times a float32 step of the generated C on this machine, beside other libraries with the same weights."""

import ctypes
import subprocess
import time
from pathlib import Path

import numpy as np

from benchmarks.speed.c_peers import SHAPES, SOURCES, STEPS, Contest
from shred_edge.report.text import table
from shred_export.tflite.from_onnx import to_tflite
from shred_runtime import timing

FLAGS = ["-O3", "-march=native", "-mprefer-vector-width=512", "-w"]
# Our C refuses -ffast-math. A peer is also built with it, and with shorter vectors, and its best time counts.
PEER_FLAGS = ([], ["-ffast-math", "-mno-avx512f"])


def main(work: Path, length: float, rtneural: Path | None, python: Path | None) -> None:
    for shape in SHAPES:
        contest = Contest(shape, work, rtneural, python)
        trials = {
            (name, index): _trial(contest, name, [*flags, *sources], contest.folder / f"{name}.{index}.so")
            for name, sources in contest.sources.items()
            for index, flags in enumerate([[]] if name == "Ours" else PEER_FLAGS)
        }
        stats = timing.back_to_back(trials, 2 * length)
        times = {name: min(each.median for key, each in stats.items() if key[0] == name) for name, _ in stats}
        if python:
            times["TFLite Micro"] = _tflite_micro(contest, python, length / 2)
        rows = [(name, f"{1e6 * each:.3f}", f"{each / times['Ours']:.2f}") for name, each in times.items()]
        print(table([(contest.title, "A step, in µs", "/ ours"), *rows]), end="\n\n", flush=True)


def _trial(contest: Contest, name: str, arguments: list, out: Path) -> timing.Trial:
    # Compiled apart from the link, where -ffast-math would change the rounding of this whole process.
    subprocess.run(
        ["gcc", *FLAGS, "-fPIC", f"-I{contest.folder}", "-c", *arguments, "-o", f"{out}.o"], check=True
    )
    link = [
        "-shared",
        "-fPIC",
        "-Wl,-Bsymbolic",
        SOURCES / "steps.c",
        f"{out}.o",
        "-lstdc++",
        "-lm",
        "-o",
        out,
    ]
    subprocess.run(["gcc", *FLAGS, f"-I{contest.folder}", *link], check=True)
    library = ctypes.CDLL(str(out))
    commands = np.zeros((STEPS, contest.bundle.manifest.controls[0].size), np.float32)

    def trial() -> float:
        arrays = contest.readings.ctypes, commands.ctypes
        start_s = time.perf_counter()
        library.run(*arrays, STEPS)
        return (time.perf_counter() - start_s) / STEPS

    library.reset()
    trial()
    contest.check(name, commands)
    return trial


def _tflite_micro(contest: Contest, python: Path, duration_s: float) -> float:
    model, inputs, commands = (
        contest.folder / name for name in ("model.tflite", "inputs.npy", "commands.npy")
    )
    model.write_bytes(to_tflite(contest.graph()))
    np.save(
        inputs, np.hstack([np.diff(contest.readings, axis=0, prepend=contest.readings[:1]), contest.readings])
    )
    script = SOURCES / "tflite_micro_steps.py"
    said = subprocess.check_output([python, script, model, inputs, commands, str(duration_s)])
    contest.check("TFLite Micro", np.load(commands))
    return float(said)

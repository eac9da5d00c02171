"""Times the decoding of a large control: the fluidic pinball's 59,344 values, from 300 POD modes."""

from pathlib import Path

import numpy as np

from benchmarks.speed.network import READINGS, export, paper_model, show
from shred_common.metrics import relative_l2
from shred_runtime import timing
from shred_runtime.bundle.archive import Bundle
from shred_runtime.inference.engine_selection import load_verified_runner


def main(work: Path, length: float) -> None:
    model = paper_model(size=59_344, rank=300)
    ours = load_verified_runner(Bundle.load(export(model, work / "wide.shred")), "int8").engine.decoders[
        "control"
    ]
    unseen = np.random.default_rng(1).normal(size=READINGS.shape)
    basis, coefficients = model.bases["control"], model.trace(unseen)[0]
    error = relative_l2(coefficients @ basis, np.array([ours(row) for row in coefficients]))
    trials = {
        "Ours, int8": timing.call_trial(ours, coefficients),
        "NumPy, a mode to a row": timing.call_trial(basis.T.dot, coefficients),
        "NumPy, a value to a row": timing.call_trial(basis.T.copy().dot, coefficients),
        f"Floor: reading {basis.size >> 20} MB": timing.memory_read_trial(basis.size),
    }
    stats = timing.back_to_back(trials, 5 * length)
    show("Decoding", stats)
    mine, *numpy, _ = (each.median for each in stats.values())
    print(f"{min(numpy) / mine:.1f} times as fast as NumPy, with an error of {error:.2%}")

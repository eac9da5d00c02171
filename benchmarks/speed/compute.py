"""Times a reading to its decoded command, beside other ways to run the same weights (`peers`)."""

from pathlib import Path

import numpy as np

from benchmarks.speed.network import READINGS, export, paper_model, show
from benchmarks.speed.peers import peers
from shred_common.metrics import relative_l2
from shred_edge import Controller
from shred_runtime import timing
from shred_runtime.bundle.archive import Bundle
from shred_train.model.shred import decode

OTHER_ENGINES = ("litert", "int8"), ("litert", "float32"), ("onnxruntime", "float32"), ("numpy", "float32")


def main(work: Path, length: float) -> None:
    model = paper_model()
    short, long = export(model, work / "25.shred"), export(paper_model(window=250), work / "250.shred")
    others, trials = peers(model, work), {}
    exact = decode(model.manifest.outputs, model.bases, model.trace(READINGS)[0])["control"]
    ours = {f"Ours, {precision}": Controller.load(short, precision).step for precision in ("float32", "int8")}
    for name, policy in (others | ours).items():
        error = relative_l2(exact, np.array([policy(reading).copy() for reading in READINGS]))
        print(f"{name} differs from torch by {error:.1e}")
        assert error < (0.02 if "int8" in name else 1e-5)
    print(f"`auto` takes {(chosen := Controller.load(short).precision)}\n")

    for precision in "float32", "int8":
        trials[f"act, {precision}"] = timing.act_trial(Controller.load(short, precision), READINGS)
        trials[f"act, {precision}, window 250"] = timing.act_trial(Controller.load(long, precision), READINGS)
        trials[f"step, {precision}"] = timing.call_trial(Controller.load(short, precision).step, READINGS)
        size = len(Bundle.load(short).members[f"graphs/act.{precision}.tflite"])
        trials[f"Floor: reading the {size >> 10} kB of act, {precision}"] = timing.memory_read_trial(size)
    for engine, precision in OTHER_ENGINES:
        controller = Controller.load(short, precision, engine)
        trials[f"act, {precision} on {engine}"] = timing.act_trial(controller, READINGS)
    trials |= {name: timing.call_trial(peer, READINGS) for name, peer in others.items()}

    warm = timing.back_to_back(trials, 12 * length)
    show("Back to back", warm)
    best = min(others, key=lambda name: warm[name].median)
    for precision in "float32", "int8":
        act, wide, step = (
            warm[row % precision].median for row in ("act, %s", "act, %s, window 250", "step, %s")
        )
        print(
            f"{precision}: act is {warm[best].median / act:.1f} times as fast as {best}; window 250 takes "
            f"{wide / act:.2f} times as long; a step takes {step / warm[best].median:.2f} of the peer's time"
        )
    few = {name: trials[name] for name in (f"act, {chosen}", f"act, {chosen}, window 250", best)}
    show("\nAfter 0.1 s of sleep", timing.at_period(few, 0.1, max(round(100 * length), 3)))

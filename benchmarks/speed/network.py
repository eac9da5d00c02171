"""The paper's network, with weights as torch draws them. Speed does not depend on training."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from shred_edge.closed_loop.verdict import gate
from shred_edge.report.text import table
from shred_export.bundle import build_bundle
from shred_export.mismatch_limits import fit_mismatch
from shred_runtime.bundle.manifest import Manifest, Output
from shred_runtime.inference.engine_selection import load_verified_runner
from shred_runtime.timing import TimingStats
from shred_train.model.build import networks
from shred_train.model.shred import Model
from shred_train.run_folder import Run
from shred_train.settings import Settings

SENSORS = [f"s{index}" for index in range(6)]
READINGS = np.random.default_rng(0).normal(size=(300, len(SENSORS))).round(4)


def paper_model(window: int = 25, size: int = 54, rank: int = 20, period_s: float = 0.1) -> Model:
    """An untrained model of the paper's size.

    Its coefficients fall off as 1/k, which is slower than those of any plant here, and harder on int8.
    """
    count, outputs = len(SENSORS), [Output("control", "control", size, rank, compressed=True)]
    scaling = {"offset": [0.0] * count, "scale": [1.0] * count}
    limits = {"sensors": {"low": [-5.0] * count, "high": [5.0] * count}, "controls": {}}
    manifest = Manifest(SENSORS, outputs, period_s, window, scaling, [0.0] * count, limits)
    torch.manual_seed(0)
    policy, forecaster = networks(manifest, Settings())
    policy.scale.copy_(1 / torch.arange(1, rank + 1))
    basis = np.random.default_rng(0).standard_normal((rank, size), np.float32) / np.float32(size**0.5)
    return Model(manifest, policy, forecaster, {"control": basis}, {})


def export(model: Model, path: Path) -> Path:
    """Write the model as a bundle, and return its path."""
    summary = {"episodes": {}, "plant": None, "errors": {}, "errors_on": "validation"}
    # Labels as a policy with an error of 3% would have them, so that `auto` judges int8 as it would there.
    labels = 1.03 * model.trace(READINGS)[0]
    run = Run(model, replace(Settings(), window=model.manifest.window), summary, [(READINGS, labels)], {})
    bundle = build_bundle(run, path)
    # As `shred-edge export` does, so that a run also watches whether the rig has changed.
    mismatch = fit_mismatch(load_verified_runner(bundle, "float32"), [], [READINGS] * 2, ())
    bundle = replace(bundle, manifest=replace(bundle.manifest, mismatch=mismatch))
    gate.with_result(bundle, None).write(path)
    return path


def show(title: str, stats: dict[str, TimingStats]) -> None:
    rows = [
        (name, *(f"{1e6 * x:,.1f}" for x in each[:3]), f"{each.samples:,}") for name, each in stats.items()
    ]
    print(table([(f"{title}, in µs", "Median", "99%", "Worst", "Calls"), *rows]), end="\n\n", flush=True)

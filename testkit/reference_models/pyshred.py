"""Train models with the real PySHRED, in a process of its own, since that needs NumPy below 2.

    python -m testkit.reference_models.pyshred FOLDER SNIPPET

For each case it leaves the data, the state dict, the basis file that the manual's SNIPPET writes, and
PySHRED's own outputs for readings that it has not seen.
"""

import os
import sys
from pathlib import Path

import numpy as np
import pyshred
import torch

LAGS, STEPS = 6, 300
CASES = {  # the sequence model, the modes of each field in PySHRED's order, and trajectories
    "lstm": (lambda: pyshred.LSTM(), {"control": False}, None),
    "gru": (lambda: pyshred.GRU(12, 2), {"state": 4, "control": 3}, None),
    "norm": (lambda: pyshred.LSTM(16, 1, layer_norm=True), {"control": 3, "state": False}, 10),
}


def flow(seed, steps):
    """Make three sensors far from unit scale, and fields that depend on their earlier readings."""
    waves = np.random.default_rng(seed).uniform(-1, 1, (steps, 3))
    earlier = np.pad(waves, [(2, 0), (0, 0)])
    lagged = np.column_stack([earlier[1:-1], earlier[:-2, 0]]) * [1, 0.6, 0.35, 0.2]
    shapes = np.random.default_rng(0).normal(size=(2, 4, 24))
    fields = {"control": 0.5 + lagged @ shapes[0, :, :10] / 3, "state": 1 + lagged @ shapes[1] / 3}
    return {"sensors": waves * [1, 20, 0.01] + [0, 300, 0], **fields}


def train(sequence, modes, trajectories, snippet):
    """Train one case, and write its files into the current folder."""
    data, manager = flow(1, STEPS), pyshred.DataManager(LAGS)
    if trajectories:
        data = {name: array.reshape(trajectories, -1, array.shape[1]) for name, array in data.items()}
        manager = pyshred.ParametricDataManager(LAGS)
    for index, (name, compress) in enumerate(modes.items()):
        manager.add_data(data[name], name, measurements=None if index else data["sensors"], compress=compress)
    training, validation, _ = manager.prepare()
    shred = pyshred.SHRED(sequence(), pyshred.MLP([40, 30], dropout=0.0))
    shred.fit(training, validation, batch_size=32, num_epochs=30, lr=1e-2, verbose=False)

    exec(snippet, {"shred": shred, "manager": manager})
    np.savez("data.npz", **data, period=0.1)
    engine = (pyshred.ParametricSHREDEngine if trajectories else pyshred.SHREDEngine)(manager, shred)
    unseen = flow(2, 40)["sensors"]
    np.savez("expected.npz", readings=unseen, **engine.decode(engine.sensor_to_latent(unseen)))


if __name__ == "__main__":
    folder = Path(sys.argv[1]).resolve()
    for name, case in CASES.items():
        (folder / name).mkdir()
        os.chdir(folder / name)
        np.random.seed(0)  # noqa: NPY002 (for scikit-learn's SVD)
        torch.manual_seed(0)
        train(*case, snippet=sys.argv[2])
    other = pyshred.SHRED(pyshred.TRANSFORMER(16, 2)), pyshred.SHRED(pyshred.LSTM(4), pyshred.UNET(2, 2))
    for name, shred in zip(("transformer", "unet"), other, strict=True):
        shred.sequence.initialize(input_size=3, lags=LAGS, decoder_type="MLP")
        shred.decoder.initialize(shred.sequence.output_size, 10)
        torch.save(shred.state_dict(), folder / f"{name}.pt")

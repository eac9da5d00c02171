"""Small logs of a known control law, u[k] = 2 a[k] − b[k − 1], and a bundle trained on them."""

import functools

import numpy as np

import shred_edge
from shred_data.dataset import read_demonstrations
from shred_data.selection import DataSelection
from testkit.scratch import lasting_folder

PERIOD_S = 0.02
SMALL = {"window": 4, "hidden": 16, "layers": 1, "decoder": [32]}


def episode(seed, steps=120):
    """One episode as an array, with the columns t, a, b and u."""
    rng, t = np.random.default_rng(seed), PERIOD_S * np.arange(steps)
    a, b = rng.uniform(0.5, 1.5, (2, 1)) * np.sin([[5.0], [8.0]] * t + rng.uniform(0, 6.3, (2, 1)))
    return np.column_stack([t, a, b, 2 * a - np.r_[0, b[:-1]]])


def write_csv(path, rows, header="t,a,b,u"):
    path.parent.mkdir(exist_ok=True)
    np.savetxt(path, rows, "%.9g", ",", header=header, comments="", encoding="utf-8")
    return path


def write_logs(folder, episodes=10, header="t,a,b,u"):
    """Write episodes to `folder` as 00.csv, 01.csv and so on."""
    for seed in range(episodes):
        write_csv(folder / f"{seed:02}.csv", episode(seed), header)
    return folder


def read_channels(paths, sensors=(), controls=()):
    """The episodes in `paths`, with these sensors and controls and no other option."""
    return read_demonstrations(paths, DataSelection(sensors=tuple(sensors), controls=tuple(controls)))


@functools.cache
def trained():
    """A folder with `logs/`, `run/` and `policy.shred`, made once however many tests ask."""
    folder = lasting_folder()
    logs = write_logs(folder / "logs", episodes=30)
    shred_edge.train(logs, folder / "run", sensors=["a", "b"], controls=["u"], epochs=30, rounds=2, **SMALL)
    shred_edge.export(folder / "run", folder / "policy.shred")
    return folder

"""A tiny bundle for tests of the links: sensors `a` and `b`, and a `motor` near 0.5, every 20 ms."""

import functools

import numpy as np

import shred_edge
from testkit.scratch import lasting_folder

PERIOD_S = 0.02


@functools.cache
def bench_bundle():
    """The bundle's path. It is trained and exported once, however many tests ask."""
    folder = lasting_folder()
    readings = np.random.default_rng(0).uniform(-5, 5, size=(8, 40, 2))
    for number, episode in enumerate(readings):
        rows = np.column_stack([episode, 0.5 + 0.02 * (episode[:, 0] - episode[:, 1])])
        np.savetxt(folder / f"{number}.csv", rows, delimiter=",", header="a,b,motor", comments="")
    small = {"window": 3, "epochs": 1, "rounds": 1, "hidden": 8, "layers": 1, "decoder": [8]}
    names = {"sensors": ["a", "b"], "controls": ["motor"]}
    shred_edge.train(sorted(folder.glob("*.csv")), folder / "run", period=PERIOD_S, **names, **small)
    shred_edge.export(folder / "run", folder / "bench.shred")
    return folder / "bench.shred"

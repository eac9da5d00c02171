"""The demo's policy for the double gyre, made once however many tests ask."""

import functools

import shred_edge
from shred_edge.api.demo import EPOCHS, ROUNDS
from testkit.scratch import kept_folder


def _train_and_export(folder):
    shred_edge.generate("gyre", folder / "data")
    shred_edge.train(folder / "data", folder / "run", encoder="window", epochs=EPOCHS, rounds=ROUNDS)
    shred_edge.export(folder / "run", folder / "policy.shred")


@functools.cache
def gyre_bundle(make=_train_and_export):
    """Return the bundle's path, calling `make(folder)` if it is not cached.

    A test that has just run the demo passes a `make` that copies its bundle, to save training it again.
    """
    return kept_folder("gyre", make) / "policy.shred"

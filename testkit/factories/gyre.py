"""The demo's policy for the double gyre, made once however many tests ask."""

import functools

import shred_edge
from shred_edge.cli.commands.demo import EPOCHS, ROUNDS
from testkit.scratch import kept_folder


def _make(folder):
    shred_edge.generate("gyre", folder / "data")
    shred_edge.train(folder / "data", folder / "run", epochs=EPOCHS, rounds=ROUNDS)
    shred_edge.export(folder / "run", folder / "policy.shred")


@functools.cache
def gyre_bundle(make=_make):
    """Its path. Whoever has just run the demo can spare the others that time, with a `make` that copies."""
    return kept_folder("gyre", make) / "policy.shred"

"""A small policy for the double gyre, made through the public interface once however many tests ask."""

import functools
import tempfile
from pathlib import Path

import shred_edge


@functools.cache
def _folder():
    return tempfile.TemporaryDirectory()


@functools.cache
def gyre_bundle():
    """Its path. `data/` and `run/` lie beside it."""
    folder = Path(_folder().name)
    shred_edge.generate("gyre", folder / "data", clean=30, disturbed=90)
    shred_edge.train(folder / "data", folder / "run", epochs=30, rounds=1)
    shred_edge.export(folder / "run", folder / "policy.shred")
    return folder / "policy.shred"

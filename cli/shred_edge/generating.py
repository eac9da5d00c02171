"""Demonstrations from a plant, as one call."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

from shred_bridge.errors import InputError
from shred_runtime.atomic import new_folder
from shred_sim import generation
from shred_sim.catalogue import PlantSpec

MARKER = "dataset.json"


def generate(
    plant: str,
    out: str | PathLike[str],
    *,
    preset: str = "quick",
    clean: int = 80,
    disturbed: int = 160,
    seed: int = 0,
) -> dict[str, Any]:
    """Write one NPZ file for each episode into the folder `out`, and return what it holds."""
    spec = PlantSpec(plant, preset)
    if clean < 1 or disturbed < 0 or seed < 0:
        raise InputError("generate: ask for at least one clean episode, and give no negative number.")
    summary = {"plant": plant, "preset": preset, "clean": clean, "disturbed": disturbed, "seed": seed}
    with new_folder(Path(out), MARKER, ours=generation.PATTERN) as folder:
        generation.generate(spec, folder, clean, disturbed, seed)
        (folder / MARKER).write_text(json.dumps(summary, indent=1))
    return summary

"""Demonstrations from a plant, as one call."""

import json
import logging
from os import PathLike
from pathlib import Path
from typing import Any

from shred_common.atomic import check_replaceable, new_file
from shred_common.errors import InputError, ShredError
from shred_sim.datagen.generate import generate_episodes
from shred_sim.datagen.store import EpisodeStore
from shred_sim.parallel import open_pool
from shred_sim.registry import PlantSpec

MARKER = "dataset.json"

log = logging.getLogger(__name__)


def generate(
    plant: str,
    out: str | PathLike[str],
    *,
    preset: str = "quick",
    clean: int | None = None,
    disturbed: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    fresh: bool = False,
) -> dict[str, Any]:
    """Write one NPZ file for each episode into the folder `out`, and return what it holds.

    `plant` is a built-in name or "FILE.py:NAME", and sets the numbers of episodes unless they are given.
    Episodes that `out` already holds are kept, unless `fresh`. `scheduler` is the address of a Dask cluster.
    Raises ShredError if any episode failed, once all the others are written.
    """
    spec, out = PlantSpec.named(plant, preset), Path(out)
    usual = spec.build().episodes
    clean, disturbed = usual[0] if clean is None else clean, usual[1] if disturbed is None else disturbed
    if clean < 1 or disturbed < 0 or seed < 0 or (workers is not None and workers < 1):
        raise InputError("generate: ask for at least one clean episode, and give no negative number.")
    check_replaceable(out, MARKER)
    summary = {"plant": spec.name, "preset": preset, "clean": clean, "disturbed": disturbed, "seed": seed}
    with open_pool(workers, scheduler) as pool:
        dataset = EpisodeStore(spec, out, clean, disturbed, seed, fresh)
        if kept := len(dataset.done):
            log.info("%s: keeping the %d episodes that it has. --fresh would make them anew.", out, kept)
        if dataset.stale:
            log.warning("%s: %d files are not of this job, and will go.", out, len(dataset.stale))
        if not (out / MARKER).exists():
            _write(out / MARKER, summary)
        failures = generate_episodes(dataset, pool)
    summary |= {"files": len(dataset.paths(range(clean + disturbed))), "failed": sorted(failures)}
    _write(out / MARKER, summary)
    if failures:
        raise ShredError(
            f"{out}: {len(failures)} of {clean + disturbed} episodes failed, for the reasons above. The "
            "others are written, and can be trained on. Run the command again to retry only those."
        )
    return {**summary, "kept": kept}


def _write(path: Path, summary: dict[str, Any]) -> None:
    with new_file(path) as scratch:
        scratch.write_text(json.dumps(summary, indent=1))

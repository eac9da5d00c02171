"""`shred_edge.generate`: make training data from a plant's expert."""

import json
import logging
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TypedDict

from shred_common.atomic import check_replaceable, new_file
from shred_common.errors import InputError, ShredError
from shred_common.limits import MAX_EPISODES, MAX_WORKERS, check_at_most
from shred_edge.closed_loop.plants.plant_lookup import named_plant
from shred_sim.datagen.generate import generate_episodes
from shred_sim.datagen.store import EpisodeStore
from shred_sim.parallel import open_pool

SUMMARY_FILE = "dataset.json"  # also marks a folder as one that `generate` may write to

log = logging.getLogger(__name__)


class GenerateRequest(TypedDict):
    """What was asked of `generate`, with the plant's defaults filled in."""

    plant: str
    preset: str
    clean: int
    disturbed: int
    seed: int


class DatasetSummary(GenerateRequest):
    """The contents of `dataset.json` once a job has run to its end."""

    files: int
    failed: list[int]


class GenerateResult(DatasetSummary):
    """What `generate` returns, and `generate --json` prints."""

    kept: int


def generate(
    plant: str,
    out: str | PathLike[str],
    *,
    expert: str | None = None,
    sensors: Sequence[str] | None = None,
    preset: str = "quick",
    clean: int | None = None,
    disturbed: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    fresh: bool = False,
) -> GenerateResult:
    """Run a plant's expert through many episodes, and write each as an NPZ file that `train` can read.

    Each episode is written as soon as it is finished, so the same call resumes an interrupted job. The
    episodes are the same on any number of workers.

    Args:
        plant: The name of a built-in plant, such as "gyre", "FILE.py:NAME" for your own `Plant`,
            "NAME.twin", "gym:ID" or "MODEL.fmu".
        out: A new or empty folder, or one that `generate` wrote before. Episodes in it that this call
            does not ask for are deleted.
        expert: `"FILE.py:NAME"`, a function from an observation to an action, or a class of such functions,
            in place of the plant's own expert. `gym:ID` and `MODEL.fmu` have none of their own.
        sensors: With "gym:ID" or "MODEL.fmu", those that the policy may read, such as `["obs0", "obs1"]`.
            By default all, from which `train` can still choose.
        preset: The mesh size of a built-in plant: "quick", "lab" or "paper". Your own plant is given it
            if it takes an argument `preset`.
        clean: How many episodes follow the expert exactly. By default, the plant's `episodes[0]`.
        disturbed: How many have noise added to the commands, so that they show how the expert recovers.
            By default, the plant's `episodes[1]`.
        seed: Seeds the scenarios and the noise.
        workers: How many local processes to use. By default, one for each core.
        scheduler: The address of a Dask scheduler, such as "tcp://head:8786", to use instead.
        fresh: Make every episode anew, and replace whatever episodes `out` holds.

    Returns:
        A dictionary with `plant`, `preset`, `clean`, `disturbed` and `seed` as used; `files`, the number of
        episode files, mirror images included; `kept`, the number of episodes that were there already; and
        `failed`, the indices of any episodes in which an FMU crashed or hung.

    Raises:
        InputError: An argument or the plant's file is wrong, or `out` holds episodes of another plant,
            preset, seed or version of the plant's code and `fresh` is not set.
        ShredError: An episode failed in another way, or most did. All the others are written first, and a
            rerun tries only those missing.
    """
    spec, out = named_plant(plant, preset, expert), Path(out)
    if sensors and not spec.offers_sensors:
        raise InputError(f"--sensors: {spec.name} has its sensors fixed. Change them in the plant.")
    spec = spec.reading(sensors or ())
    defaults = spec.build().episodes
    clean = defaults[0] if clean is None else clean
    disturbed = defaults[1] if disturbed is None else disturbed
    if clean < 1 or disturbed < 0 or seed < 0 or (workers is not None and workers < 1):
        raise InputError("generate: ask for at least one clean episode, and give no negative number.")
    check_at_most("generate", clean + disturbed, MAX_EPISODES, "episodes")
    check_at_most("generate", workers, MAX_WORKERS, "workers")
    check_replaceable(out, SUMMARY_FILE)
    request = GenerateRequest(plant=spec.name, preset=preset, clean=clean, disturbed=disturbed, seed=seed)
    with open_pool(workers, scheduler) as pool:
        store = EpisodeStore(spec, out, clean, disturbed, seed, fresh)
        if kept := len(store.done):
            log.info("%s: keeping the %d episodes that it has. --fresh would make them anew.", out, kept)
        if store.stale:
            log.warning("%s: %d files are not of this job, and will be deleted.", out, len(store.stale))
        if not (out / SUMMARY_FILE).exists():
            _write_json(out / SUMMARY_FILE, request)
        failures = generate_episodes(store, pool)
    summary = DatasetSummary(**request, files=len(store.paths(store.done)), failed=sorted(failures))
    _write_json(out / SUMMARY_FILE, summary)
    if failures and all(each.crashed for each in failures.values()) and len(failures) < len(store.done):
        log.warning("%s: %d episodes are left out, for the reasons above.", out, len(failures))
    elif failures:
        raise ShredError(
            f"{out}: {len(failures)} of {clean + disturbed} episodes failed, for the reasons above. The "
            "others are written, and can be trained on. Run the command again to retry only those."
        )
    return GenerateResult(**summary, kept=kept)


def _write_json(path: Path, contents: Mapping[str, object]) -> None:
    with new_file(path) as scratch:
        scratch.write_text(json.dumps(contents, indent=1))

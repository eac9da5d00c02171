"""Schedule the episodes of a `generate` job: clean ones, then disturbed ones that show how to recover."""

import logging
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from shred_common.errors import ShredError
from shred_common.progress import track
from shred_sim.datagen.episode_job import EpisodeJob, EpisodeResult, run_job
from shred_sim.datagen.noise_injection import Disturbance
from shred_sim.datagen.store import EpisodeStore
from shred_sim.parallel import Pool
from shred_sim.plant import Vector

# A planner's episodes are solved in batches that end at these indices. The first batch starts cold, the
# second from the plans of the first, and all later episodes from the plans of both. A guess thus never
# depends on which solve finished first, and the episodes are the same on any number of workers.
BATCH_ENDS = (4, 16)

log = logging.getLogger(__name__)


def generate_episodes(store: EpisodeStore, pool: Pool) -> dict[int, EpisodeResult]:
    """Make and save the episodes that the store lacks, and return those that failed, by index.

    Raises:
        ShredError: The store is left with no episode at all.
    """
    failures, total = {}, len(store.clean) + len(store.disturbed)
    for result in track(_run_missing(store, pool), "Episodes", total, done=len(store.done)):
        if result.episodes:
            store.save(result)
        else:
            failures[result.index] = result
            scenario = np.round(store.scenario(result.index), 4).tolist()
            log.warning("Episode %d failed, in the scenario %s: %s", result.index, scenario, result.failure)
    if not store.done:
        raise ShredError(f"{store.spec.name}: no episode could be made. {failures[0].failure}")
    store.delete_stale()
    return failures


def _run_missing(store: EpisodeStore, pool: Pool) -> Iterator[EpisodeResult]:
    """Yield results batch by batch. The caller must save each, because later batches read earlier ones."""
    is_planner = store.spec.plans

    def run_batch(
        indices: range, guess_from: range, disturbance: Disturbance | None = None
    ) -> Iterator[EpisodeResult]:
        warm_starts = WarmStarts(store, guess_from if is_planner else range(0))
        missing = [index for index in indices if index not in store.done]
        jobs = (
            EpisodeJob(store.spec, store.episode_seed(index), disturbance, warm_starts.nearest_plan(index))
            for index in missing
        )
        return pool(run_job, jobs) if missing else iter(())

    for start, stop in pairwise([0, *BATCH_ENDS, None] if is_planner else [0, None]):
        yield from run_batch(store.clean[start:stop], guess_from=store.clean[:start])
    if set(store.disturbed) - store.done and (controls := store.controls(store.clean)):
        yield from run_batch(store.disturbed, store.clean[: BATCH_ENDS[-1]], Disturbance.fit(controls))


class WarmStarts:
    """The plans of finished episodes, which serve as first guesses for the solves of other episodes."""

    def __init__(self, store: EpisodeStore, among: range) -> None:
        indices = [index for index in among if index in store.done]
        self._store = store
        self._scenarios = np.array([store.scenario(index) for index in indices])
        self._plans = [store.controls([index])[0].load().astype(float) for index in indices]

    def nearest_plan(self, index: int) -> Vector | None:
        """Return the plan whose scenario is nearest to this episode's, in standard deviations."""
        if not self._plans:
            return None
        offsets = (self._scenarios - self._store.scenario(index)) / (self._scenarios.std(axis=0) + 1e-30)
        return self._plans[int(np.square(offsets).sum(axis=1).argmin())].copy()

"""Demonstrations from a plant's expert: clean ones, and disturbed ones that show how to recover."""

import logging
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from shred_common.errors import ShredError
from shred_common.progress import track
from shred_sim.datagen.episode_job import Demonstration, Job, demonstrate
from shred_sim.datagen.noise_injection import Disturbance
from shred_sim.datagen.store import EpisodeStore
from shred_sim.parallel import Pool
from shred_sim.plant import Planner, Vector

# A planner's first clean episodes are solved cold, the next from those, and all others from both. A guess
# never depends on which solve finished first, so the episodes are the same on any number of workers.
WAVES = (4, 16)

log = logging.getLogger(__name__)


def generate_episodes(dataset: EpisodeStore, pool: Pool) -> dict[int, str]:
    """Make the episodes that the data set lacks. Returns why each one that failed did so."""
    failures, total = {}, len(dataset.clean) + len(dataset.disturbed)
    for result in track(_demonstrations(dataset, pool), "Episodes", total, done=len(dataset.done)):
        if result.images:
            dataset.keep(result)
        else:
            failures[result.index] = result.failure
            scenario = np.round(dataset.scenario(result.index), 4).tolist()
            log.warning("Episode %d failed, in the scenario %s: %s", result.index, scenario, result.failure)
    if not dataset.done:
        raise ShredError(f"{dataset.spec.name}: no episode could be made. {failures[0]}")
    dataset.tidy()
    return failures


def _demonstrations(dataset: EpisodeStore, pool: Pool) -> Iterator[Demonstration]:
    """Each wave's jobs are drawn up only once the wave before has been kept."""
    waves = WAVES if isinstance(dataset.spec.build(), Planner) else ()

    def wave(indices: range, after: int, disturbance: Disturbance | None = None) -> Iterator[Demonstration]:
        solved = Solved(dataset, dataset.clean[:after] if waves else range(0))
        missing = [index for index in indices if index not in dataset.done]
        jobs = (Job(dataset.spec, dataset.draw(i), disturbance, solved.nearest_plan(i)) for i in missing)
        return pool(demonstrate, jobs) if missing else iter(())

    for start, stop in pairwise([0, *waves, None]):
        yield from wave(dataset.clean[start:stop], start or 0)
    if set(dataset.disturbed) - dataset.done and (controls := dataset.controls(dataset.clean)):
        yield from wave(dataset.disturbed, WAVES[-1], Disturbance.like(controls))


class Solved:
    """Finished episodes, whose plans are guesses for others."""

    def __init__(self, dataset: EpisodeStore, among: range) -> None:
        indices = [index for index in among if index in dataset.done]
        self._dataset = dataset
        self._scenarios = np.array([dataset.scenario(index) for index in indices])
        self._plans = [dataset.controls([index])[0].load().astype(float) for index in indices]

    def nearest_plan(self, index: int) -> Vector | None:
        if not self._plans:
            return None
        offsets = (self._scenarios - self._dataset.scenario(index)) / (self._scenarios.std(axis=0) + 1e-30)
        return self._plans[int(np.square(offsets).sum(axis=1).argmin())].copy()

"""Run one episode under a plant's expert, as a job that can be sent to any worker."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from shred_common.errors import ShredError
from shred_sim.datagen.noise_injection import Disturbance
from shred_sim.labelling import Labeller
from shred_sim.plant import EpisodeFailure, Plant, Vector
from shred_sim.registry import EpisodeSeed, PlantSpec
from shred_sim.rollout import play


@dataclass(frozen=True)
class EpisodeJob:
    """Everything that a worker needs to make one episode."""

    spec: PlantSpec
    seed: EpisodeSeed
    disturbance: Disturbance | None = None  # None for a clean episode
    guess: Vector | None = field(default=None, repr=False)  # a planner's warm start


@dataclass(frozen=True)
class EpisodeResult:
    """The arrays that a job made, or the reason why it failed."""

    index: int
    episodes: Sequence[dict[str, Vector]] = ()  # the episode, then its mirror image if it has one
    failure: str = ""
    crashed: bool = False  # the failure was the simulator's, and a rerun would be no use


def run_job(job: EpisodeJob) -> EpisodeResult:
    """Make one episode. A failure is returned and not raised, so that it stops no other job."""
    plant = job.spec.for_episode()
    try:
        with job.spec.translate_user_errors():
            return EpisodeResult(job.seed.index, _episode_and_mirror_image(plant, job))
    except (ShredError, ArithmeticError, RuntimeError, ValueError) as error:
        return EpisodeResult(job.seed.index, failure=str(error), crashed=isinstance(error, EpisodeFailure))


def _episode_and_mirror_image(plant: Plant[Any], job: EpisodeJob) -> list[dict[str, Vector]]:
    deviate = (
        job.disturbance.deviation(plant, job.seed.rng("noise"), job.spec.plans) if job.disturbance else None
    )
    labeller = Labeller(plant, job.spec.expert_policy(plant, deviate=deviate, guess=job.guess), mirror=True)
    scenario, failures = plant.scenario(job.seed.rng("scenario")), list[str]()
    ends = [transition.is_last for transition in play(plant, scenario, labeller, on_failure=failures.append)]
    if failures:
        raise EpisodeFailure(f"At step {len(ends)}: {failures[0]}")
    if not any(ends):
        raise ShredError(f"It diverged under its expert, at step {len(ends)}. Check the plant.")
    if len(ends) < 2:
        raise EpisodeFailure("It ended at its first step, which teaches nothing.")
    episodes = labeller.episodes(len(ends))
    for name, values in episodes[0].items():
        if not np.isfinite(values).all():
            raise ShredError(f'"{name}" is not finite at every step. Check the plant.')
    return episodes

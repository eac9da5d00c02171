"""One episode under a plant's expert, as a job that any worker can do."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from shred_common.errors import ShredError
from shred_sim.datagen.noise_injection import Disturbance
from shred_sim.expert_policy import ExpertPolicy
from shred_sim.plant import Plant, Vector
from shred_sim.registry import EpisodeSeed, PlantSpec
from shred_sim.rollout import label, play


@dataclass(frozen=True)
class Demonstration:
    index: int
    images: Sequence[dict[str, Vector]] = ()  # the episode, and its mirror image if it has one
    failure: str = ""


@dataclass(frozen=True)
class Job:
    spec: PlantSpec
    draw: EpisodeSeed
    disturbance: Disturbance | None = None
    guess: Vector | None = field(default=None, repr=False)


def demonstrate(job: Job) -> Demonstration:
    """A solve that fails is a result too, so that it stops no other."""
    plant = job.spec.build()
    try:
        with job.spec.translate_user_errors():
            return Demonstration(job.draw.index, _images(plant, job))
    except (ShredError, ArithmeticError, RuntimeError, ValueError) as error:
        return Demonstration(job.draw.index, failure=str(error))


def _images(plant: Plant[Any], job: Job) -> list[dict[str, Vector]]:
    deviate = job.disturbance.deviation(plant, job.draw.rng("noise")) if job.disturbance else None
    expert = ExpertPolicy(plant, deviate=deviate, guess=job.guess)
    states = [moment.state for moment in play(plant, plant.scenario(job.draw.rng("scenario")), expert)]
    if len(states) < plant.steps:
        raise ShredError(f"It diverged under its expert, at step {len(states)}. Check the plant.")
    pairs = list(zip(states, expert.answers, strict=True))
    mirrored = [image for pair in pairs if (image := plant.mirror(*pair))]
    images = [label(plant, each) for each in (pairs, mirrored) if each]
    for name, values in images[0].items():
        if not np.isfinite(values).all():
            raise ShredError(f'"{name}" is not finite at every step. Check the plant.')
    return images

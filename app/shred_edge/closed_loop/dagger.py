"""DAgger (dataset aggregation): the policy drives the plant, and the expert labels each state it reaches.

Demonstrations alone never show the states that the policy's own mistakes lead to. These rollouts do, and
most of them lose or delay readings too. Worker processes import this module, so it must not import torch.
"""

from dataclasses import dataclass

import numpy as np

from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_edge.closed_loop.policies import PolicyUnderTest, SupervisedPolicy
from shred_sim.faults import Delay, Drop, Fault, Outage
from shred_sim.labelling import Labeller
from shred_sim.plant import Vector

# The probability that a rollout has each fault. One with a delay has neither of the others.
DELAY_PROBABILITY, DROP_PROBABILITY, OUTAGE_PROBABILITY = 0.2, 0.8, 0.2


@dataclass(frozen=True)
class DaggerRollout:
    """A worker's job: run one episode under the policy with random faults, and have the expert label it."""

    policy: PolicyUnderTest

    def __call__(self, episode: EpisodeSpec) -> tuple[Vector, dict[str, Vector]]:
        """Return the policy's inputs, and the labelled episode as `Labeller` gives it.

        The inputs, (steps, sensors), are what the window came to hold: forecasts where readings were lost.
        """
        plant = episode.plant.for_episode()
        policy = SupervisedPolicy(self.policy.runner())
        faults = _random_faults(episode.seed.rng("noise"), (episode.steps or plant.steps) * plant.period_s)
        driver = episode.stamped_driver(policy, faults)
        # The expert is asked at every step, but the plant is given the policy's command.
        expert = episode.plant.expert_policy(
            plant, episode.steps, lambda _, reading, __: driver(None, reading)
        )
        labeller = Labeller(plant, expert)
        with episode.plant.translate_user_errors():
            steps = sum(1 for _ in episode.play(labeller, plant))
        arrays = labeller.episodes(steps)[0] if steps else {}
        if arrays and any(isinstance(fault, Delay) for fault in faults):
            return arrays["sensors"], arrays  # each late reading has taken the place of its forecast
        return np.array([tick.used for tick in policy.ticks[:steps]]), arrays


def _random_faults(rng: np.random.Generator, duration_s: float) -> list[Fault]:
    if rng.random() < DELAY_PROBABILITY:
        return [Delay(int(rng.integers(1, 4)))]
    candidates: list[tuple[Fault, float]] = [
        (Drop(rng.uniform(0.1, 0.8)), DROP_PROBABILITY),
        (Outage(rng.uniform(0.3, 1.0) * duration_s), OUTAGE_PROBABILITY),
    ]
    return [fault for fault, probability in candidates if rng.random() < probability]

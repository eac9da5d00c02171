"""The policy's own rollouts, labelled by the expert. Worker processes import this, and so never torch."""

from dataclasses import dataclass

import numpy as np

from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_edge.closed_loop.evaluator import PolicyUnderTest, SupervisedPolicy
from shred_sim import rollout
from shred_sim.expert_policy import ExpertPolicy
from shred_sim.faults import Delay, Drop, Fault, Outage
from shred_sim.plant import Vector


@dataclass(frozen=True)
class DaggerRollout:
    contender: PolicyUnderTest

    def __call__(self, case: EpisodeSpec) -> tuple[Vector, dict[str, Vector]]:
        """What the policy's window came to hold for each step, and the labelled episode."""
        plant, flight = case.spec.build(), SupervisedPolicy(self.contender.runner())
        faults = _some_faults(case.draw.rng("noise"), plant.steps * plant.period_s)
        drive = case.stamped_driver(flight, faults)
        expert = ExpertPolicy(plant, deviate=lambda _, reading, __: drive(None, reading))
        with case.spec.translate_user_errors():
            states = [moment.state for moment in rollout.play(plant, case.scenario(), expert)]
            arrays = rollout.label(plant, zip(states, expert.answers, strict=False))
        if arrays and any(isinstance(fault, Delay) for fault in faults):
            return arrays["sensors"], arrays  # each late reading has taken the place of its forecast
        return np.array([tick.used for tick in flight.ticks[: len(states)]]), arrays


def _some_faults(rng: np.random.Generator, duration_s: float) -> list[Fault]:
    if rng.random() < 0.2:
        return [Delay(int(rng.integers(1, 4)))]
    faults: list[Fault] = [Drop(rng.uniform(0.1, 0.8)), Outage(rng.uniform(0.3, 1.0) * duration_s)]
    return [fault for fault, share in zip(faults, (0.8, 0.2), strict=True) if rng.random() < share]

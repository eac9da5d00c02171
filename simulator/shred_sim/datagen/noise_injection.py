"""How a disturbed episode leaves the expert's path, so that its labels show how to recover.

The applied control is the expert's plus noise, while the label stays the expert's answer for the state
reached (DART, Laskey et al. 2017). Clean episodes never show a mistake.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from shred_data.episode import Field
from shred_data.pod import PodFit
from shred_sim.expert_policy import Deviation
from shred_sim.plant import Planner, Plant, Vector

SURVEYED = 20  # clean episodes from which the control's modes are found
OPENINGS = (1, 1, 2, 3, 4)  # steps until the scenario shows: one, or more where readings are late or lost


@dataclass(frozen=True)
class Disturbance:
    opening: Vector  # the means of the expert's first few commands: (steps, size)
    shapes: Vector  # the control's POD modes, each scaled by its standard deviation: (modes, size)

    @classmethod
    def like(cls, controls: Sequence[Field]) -> "Disturbance":
        fit = PodFit(controls[0].size)
        for control in controls[:SURVEYED]:
            fit.add(control.load())
        modes = fit.finish(energy=0.9999).modes
        coefficients = np.array([control.load() @ modes.T for control in controls])
        opening = coefficients[:, : max(OPENINGS)].mean(axis=0) @ modes
        return cls(opening, coefficients.std(axis=(0, 1))[:, None] * modes)

    def deviation(self, plant: Plant[Any], rng: np.random.Generator) -> Deviation:
        """It starts as a policy must, knowing nothing of the scenario. Then it adds noise to the expert."""
        strength = rng.uniform(0, plant.disturbance)
        if not isinstance(plant, Planner):
            noisy, blind = set(range(plant.steps)), rng.choice(OPENINGS)
        else:
            blind = 1
            noisy = {0, *(1 + rng.permutation(max(plant.steps - 2, 0))[: max(plant.kicks - 1, 0)]).tolist()}

        def deviate(step: int, _: Vector, answer: Vector) -> Vector | None:
            if step not in noisy:
                return None
            noise = strength * rng.standard_normal(len(self.shapes)) @ self.shapes
            return (self.opening[step] if step < blind else answer) + noise

        return deviate

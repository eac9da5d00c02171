"""Push an episode off the expert's path, so that its labels show how to recover.

Clean episodes never show a mistake. In a disturbed one, the command applied is the expert's plus noise,
while the label stays the expert's command for the state reached (DART, Laskey et al. 2017).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from shred_data.episode import Field
from shred_data.pod import PodFit
from shred_sim.expert_policy import Deviation
from shred_sim.plant import Planner, Plant, Vector

MAX_POD_EPISODES = 20  # clean episodes from which the control's POD modes are found
# Steps until the readings reveal the scenario, drawn from these: one, or more if readings are late or lost.
BLIND_STEPS = (1, 1, 2, 3, 4)


@dataclass(frozen=True)
class Disturbance:
    """A model of a policy's mistakes, fitted to the expert's commands in the clean episodes."""

    mean_start: Vector  # the mean of the expert's first few commands: (steps, control_size)
    scaled_modes: Vector  # the control's POD modes, each times its standard deviation: (modes, control_size)

    @classmethod
    def fit(cls, controls: Sequence[Field]) -> "Disturbance":
        pod = PodFit(controls[0].size)
        for control in controls[:MAX_POD_EPISODES]:
            pod.add(control.load())
        modes = pod.finish(energy=0.9999).modes
        coefficients = [control.load() @ modes.T for control in controls]
        first_steps = min(max(BLIND_STEPS), *map(len, coefficients))
        mean_start = np.mean([each[:first_steps] for each in coefficients], axis=0) @ modes
        return cls(mean_start, np.concatenate(coefficients).std(axis=0)[:, None] * modes)

    def deviation(self, plant: Plant[Any], rng: np.random.Generator, plans: bool) -> Deviation:
        """Draw the disturbance of one episode.

        The episode starts from the mean command, as a policy must while it knows nothing of the scenario.
        After that, noise is added to the expert's command: at every step, or for a planner only at its
        `kicks`, since each costs a solve.
        """
        strength = rng.uniform(0, plant.disturbance)
        if plans and isinstance(plant, Planner):
            inner_steps = 1 + rng.permutation(max(plant.steps - 2, 0))
            noisy_steps, blind_steps = {0, *inner_steps[: max(plant.kicks - 1, 0)].tolist()}, 1
        else:
            noisy_steps, blind_steps = (
                set(range(plant.steps)),
                min(rng.choice(BLIND_STEPS), len(self.mean_start)),
            )

        def deviate(step: int, _: Vector, command: Vector) -> Vector | None:
            if step not in noisy_steps:
                return None
            noise = strength * rng.standard_normal(len(self.scaled_modes)) @ self.scaled_modes
            return (self.mean_start[step] if step < blind_steps else command) + noise

        return deviate

"""A plant's expert through one episode, whether it is a feedback law or a plan."""

from collections.abc import Callable
from typing import Any

import numpy as np

from shred_sim.plant import Planner, Plant, Vector

# From the step, its reading and the expert's answer to the control to apply, or None to apply that answer.
Deviation = Callable[[int, Vector, Vector], Vector | None]


class ExpertPolicy:
    """A driver for one episode. Its `answers` are for the states reached, whatever was applied."""

    def __init__(
        self,
        plant: Plant[Any],
        steps: int | None = None,
        deviate: Deviation | None = None,
        guess: Vector | None = None,
    ) -> None:
        self.answers: list[Vector] = []
        self._plant, self._steps, self._deviate = plant, steps or plant.steps, deviate
        self._plan, self._on_plan = guess, False

    def __call__(self, state: Any, reading: Vector) -> Vector:
        step, answer = len(self.answers), self._answer(state)
        self.answers.append(answer)
        other = self._deviate(step, reading, answer) if self._deviate else None
        self._on_plan = other is None
        return answer if other is None else other

    def _answer(self, state: Any) -> Vector:
        if not isinstance(self._plant, Planner):
            return np.asarray(self._plant.expert(state), float)
        if self._plan is None or not self._on_plan:
            self._plan = self._plant.plan(state, self._steps - len(self.answers), self._plan)
        answer, self._plan = np.array(self._plan[0], float), self._plan[1:]
        return answer

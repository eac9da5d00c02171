"""Drive one episode with a plant's expert, whether that is a feedback law or an open-loop plan."""

from collections.abc import Callable
from typing import Any

import numpy as np

from shred_sim.adapters.user_expert import UserExpert
from shred_sim.plant import Planner, Plant, Vector
from shred_sim.rollout import within_limits

# (step, reading, the expert's command) -> the command to apply instead, or None to apply the expert's.
Deviation = Callable[[int, Vector, Vector], Vector | None]


class ExpertPolicy:
    """A `rollout.Driver` that asks the expert at every step of one episode.

    Args:
        steps: The episode's length, if not the plant's own.
        deviate: Overrides the command that is applied. A planner plans again after each override.
        guess: A warm start for a planner's first solve, (steps, control_size).
        replacement: The expert to ask, in place of the plant's own.

    Attributes:
        commands: The expert's command for each state reached, whatever was applied. These are the labels.
    """

    def __init__(
        self,
        plant: Plant[Any],
        steps: int | None = None,
        deviate: Deviation | None = None,
        guess: Vector | None = None,
        replacement: UserExpert | None = None,
    ) -> None:
        self.commands: list[Vector] = []
        self._plant, self._steps, self._deviate = plant, steps or plant.steps, deviate
        self._plan, self._on_plan = guess, False
        self._replacement = replacement

    def __call__(self, state: Any, reading: Vector) -> Vector:
        step, command = len(self.commands), within_limits(self._plant, self._expert_command(state))
        self.commands.append(command)
        override = self._deviate(step, reading, command) if self._deviate else None
        self._on_plan = override is None
        applied = command.copy() if override is None else override  # `step` may clip it in place
        if self._replacement:
            self._replacement.applied(within_limits(self._plant, applied))
        return applied

    def _expert_command(self, state: Any) -> Vector:
        if self._replacement:
            return self._replacement(self._plant.expert_observation(state))
        if not isinstance(self._plant, Planner):
            return np.array(self._plant.expert(state), float)  # a copy: the expert may reuse its array
        if self._plan is None or not self._on_plan:
            self._plan = self._plant.plan(state, self._steps - len(self.commands), self._plan)
        command, self._plan = np.array(self._plan[0], float), self._plan[1:]
        return command

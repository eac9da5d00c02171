"""Collect the arrays of a training episode while it runs, since no state can be looked at afterwards."""

from typing import Any

import numpy as np

from shred_sim.expert_policy import ExpertPolicy
from shred_sim.plant import Plant, Vector

Arrays = dict[str, Vector]  # `sensors`, `control` and each of the plant's fields, all (steps, values)


class Labeller:
    """A `rollout.Driver` that lets an expert drive, and notes each reading with its label."""

    def __init__(self, plant: Plant[Any], expert: ExpertPolicy, mirror: bool = False) -> None:
        self._plant, self._expert, self._mirror = plant, expert, mirror
        self._rows: list[Arrays] = []
        self._mirrored_rows: list[Arrays] = []

    def __call__(self, state: Any, reading: Vector) -> Vector:
        applied = self._expert(state, reading)
        label = self._expert.commands[-1]
        self._rows.append(self._row(state, reading, label))
        if self._mirror and (image := self._plant.mirror(state, label)):
            self._mirrored_rows.append(self._row(image[0], self._plant.sense(image[0]), image[1]))
        return applied

    def episodes(self, steps: int) -> list[Arrays]:
        """The first steps of the episode, and of its mirror image if it has one. Empty for no steps."""
        return [
            {name: np.array([row[name] for row in rows]) for name in rows[0]}
            for rows in (self._rows[:steps], self._mirrored_rows[:steps])
            if rows
        ]

    def _row(self, state: Any, reading: Vector, label: Vector) -> Arrays:
        with np.errstate(over="ignore"):  # as a rollout diverges
            fields = {"control": label, **self._plant.fields(state)}
            row = {name: np.array(values, np.float32).ravel() for name, values in fields.items()}
        return {"sensors": np.array(reading, np.float64), **row}

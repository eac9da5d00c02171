"""One episode of a plant, under whatever drives it."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from shred_sim.plant import Plant, Vector

Driver = Callable[[Any, Vector], Vector]  # from the state and its reading to the control to apply
DIVERGED = 1e30  # stands for an infinite cost, which JSON cannot hold


@dataclass(frozen=True)
class Moment:
    state: Any
    reading: Vector
    control: Vector
    cost: float  # the rate at the end of the step


@dataclass(frozen=True)
class Outcome:
    """Rates of cost and of effort at each step, and the plant's fields halfway through."""

    scenario: Vector
    period_s: float
    costs: Vector
    efforts: Vector
    snapshot: dict[str, Vector]

    @property
    def cost(self) -> float:
        return float(self.costs.sum() * self.period_s)

    @property
    def effort(self) -> float:
        return float(self.efforts.sum() * self.period_s)


def play(plant: Plant[Any], scenario: Vector, drive: Driver, steps: int | None = None) -> Iterator[Moment]:
    """It ends early where the plant diverges."""
    state = plant.start(scenario)
    for _ in range(steps or plant.steps):
        reading = plant.sense(state)
        control = drive(state, reading)
        with np.errstate(over="ignore", invalid="ignore"):
            following = plant.step(state, control)
            cost = plant.cost(following)
        if not (math.isfinite(cost) and cost < DIVERGED):
            return
        yield Moment(state, reading, control, cost)
        state = following


def score(plant: Plant[Any], scenario: Vector, drive: Driver, steps: int | None = None) -> Outcome:
    steps = steps or plant.steps
    costs, efforts, snapshot = np.full(steps, DIVERGED), np.zeros(steps), {}
    for step, moment in enumerate(play(plant, scenario, drive, steps)):
        costs[step], efforts[step] = moment.cost, plant.effort(moment.control)
        if step == steps // 2:
            snapshot = {"control": moment.control, **plant.fields(moment.state)}
    return Outcome(scenario, plant.period_s, costs, efforts, snapshot)


def label(plant: Plant[Any], moments: Iterable[Moment]) -> dict[str, Vector]:
    """`sensors`, the plant's fields, and as `control` the expert's answer for each state that was reached."""
    rows = [
        {"sensors": moment.reading, "control": plant.expert(moment.state), **plant.fields(moment.state)}
        for moment in moments
    ]
    names = rows[0] if rows else ()
    return {
        name: np.array([row[name] for row in rows], np.float64 if name == "sensors" else np.float32)
        for name in names
    }


def expert(plant: Plant[Any]) -> Driver:
    return lambda state, _: plant.expert(state)


def idle(plant: Plant[Any]) -> Driver:
    return lambda _, __: np.zeros(plant.control_size)

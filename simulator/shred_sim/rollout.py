"""Run one episode of a plant under any controller, and score it or label it for training."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from shred_common.errors import ShredError
from shred_sim.plant import Plant, Vector

Driver = Callable[[Any, Vector], Vector]  # (state, reading) -> the command to apply
DIVERGED = 1e30  # stands for an infinite cost, which JSON cannot hold
MAX_TRACED_CONTROLS = 16


@dataclass(frozen=True)
class Transition:
    """One step of an episode: the state and reading before it, and the command applied."""

    state: Any
    reading: Vector
    control: Vector
    cost: float  # the rate at the end of the step
    measures: dict[str, float]  # at the end of the step too


@dataclass(frozen=True)
class Outcome:
    """The score of one episode. Each step from a divergence onwards costs `DIVERGED`."""

    scenario: Vector
    period_s: float
    costs: Vector  # per second, at each step
    efforts: Vector  # likewise
    snapshot: dict[str, Vector]  # the command and the plant's fields, halfway through
    measures: dict[str, float]  # means over the steps
    trace: Vector | None = None  # (steps, sensors + controls), for a plot. None if a command is a whole field

    @property
    def cost(self) -> float:
        return float(self.costs.sum() * self.period_s)

    @property
    def effort(self) -> float:
        return float(self.efforts.sum() * self.period_s)


def play(
    plant: Plant[Any], scenario: Vector, drive: Driver, steps: int | None = None
) -> Iterator[Transition]:
    """Yield each step of one episode, stopping early if the plant diverges."""
    state = plant.start(scenario)
    for _ in range(steps or plant.steps):
        reading = np.array(plant.sense(state), float)
        control = drive(state, reading)
        if np.shape(control) != (plant.control_size,):
            raise ShredError(
                f"A command has shape {np.shape(control)}, where the plant's control_size is "
                f"{plant.control_size}. Have its expert return that many values."
            )
        with np.errstate(over="ignore", invalid="ignore"):
            next_state = plant.step(state, control)
            cost = plant.cost(next_state)
        if not (math.isfinite(cost) and cost < DIVERGED):
            return
        yield Transition(state, reading, control, cost, plant.measures(next_state))
        state = next_state


def score(plant: Plant[Any], scenario: Vector, drive: Driver, steps: int | None = None) -> Outcome:
    """Run one episode, and collect its costs, efforts and measures."""
    steps = steps or plant.steps
    costs, efforts, snapshot, measured = np.full(steps, DIVERGED), np.zeros(steps), {}, []
    is_narrow = plant.control_size <= MAX_TRACED_CONTROLS
    trace = (
        np.full((steps, len(plant.sensors) + plant.control_size), np.nan, np.float32) if is_narrow else None
    )
    for step, transition in enumerate(play(plant, scenario, drive, steps)):
        costs[step], efforts[step] = transition.cost, plant.effort(transition.control)
        measured.append(transition.measures)
        if trace is not None:
            trace[step] = np.concatenate([transition.reading, transition.control]).clip(-DIVERGED, DIVERGED)
        if step == steps // 2:
            snapshot = {"control": transition.control, **plant.fields(transition.state)}
    names = measured[0] if measured else ()
    measures = {name: float(np.mean([row[name] for row in measured])) for name in names}
    return Outcome(scenario, plant.period_s, costs, efforts, snapshot, measures, trace)


def label(plant: Plant[Any], pairs: Iterable[tuple[Any, Vector]]) -> dict[str, Vector]:
    """Turn pairs of a state and the expert's command for it into the arrays of a training episode.

    Returns `sensors`, `control` and each of the plant's fields, all shaped (steps, values).
    """
    rows = [{"sensors": plant.sense(state), "control": u, **plant.fields(state)} for state, u in pairs]
    names = rows[0] if rows else ()
    return {
        name: np.array([np.ravel(row[name]) for row in rows], np.float64 if name == "sensors" else np.float32)
        for name in names
    }


def idle(plant: Plant[Any]) -> Driver:
    """Return the driver of the uncontrolled baseline, whose commands are all zero."""
    return lambda _, __: np.zeros(plant.control_size)

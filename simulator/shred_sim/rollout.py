"""Run one episode of a plant under any controller, and score it."""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from shred_common.errors import ShredError
from shred_sim.plant import EpisodeFailure, Plant, Vector
from shred_sim.rig_gap import EpisodeGap

Driver = Callable[[Any, Vector], Vector]  # (state, reading) -> the command to apply
DIVERGED = 1e30  # stands for an infinite cost, which JSON cannot hold
MAX_TRACED_CONTROLS = 16

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Transition:
    """One step of an episode: the state and reading before it, and the command applied."""

    state: Any  # of use only if the plant's `step` makes a new one
    reading: Vector
    control: Vector
    cost: float  # the rate at the end of the step
    measures: dict[str, float]  # at the end of the step too
    is_last: bool  # the episode has run its course, or the plant has ended it


@dataclass(frozen=True)
class Outcome:
    """The score of one episode. Each step from a divergence onwards costs `DIVERGED`.

    So does each from a crash of the simulator. Those after the plant has ended the episode cost nothing.
    """

    scenario: Vector
    period_s: float
    costs: Vector  # per second, at each step
    efforts: Vector  # likewise
    snapshot: dict[str, Vector]  # the command and the plant's fields, halfway through
    measures: dict[str, float]  # means over the steps
    trace: Vector | None = None  # (steps, sensors + controls), for a plot. None if a command is a whole field
    failure: str = ""  # how the simulator crashed or hung, if it did

    @property
    def cost(self) -> float:
        return float(self.costs.sum() * self.period_s)

    @property
    def effort(self) -> float:
        return float(self.efforts.sum() * self.period_s)


def play(
    plant: Plant[Any],
    scenario: Vector,
    drive: Driver,
    steps: int | None = None,
    gap: EpisodeGap | None = None,
    on_failure: Callable[[str], object] = lambda reason: log.warning("An episode was cut short. %s", reason),
) -> Iterator[Transition]:
    """Yield each step of one episode. If the last has no `is_last`, the plant diverged or failed."""
    try:
        yield from _transitions(plant, scenario, drive, steps or plant.steps, gap)
    except EpisodeFailure as failure:
        on_failure(str(failure))
    finally:
        plant.end_episode()


def _transitions(
    plant: Plant[Any], scenario: Vector, drive: Driver, steps: int, gap: EpisodeGap | None
) -> Iterator[Transition]:
    state = plant.start(np.copy(scenario))  # which may become the state, and be changed
    for step in range(1, steps + 1):
        reading = np.array(plant.sense(state), float)
        reading = gap.measure(reading) if gap else reading
        control = within_limits(plant, drive(state, reading))
        with np.errstate(over="ignore", invalid="ignore"):
            before, state = (
                state,
                plant.step(state, within_limits(plant, gap.gains * control) if gap else control),
            )
            cost = plant.cost(state)
        if not (math.isfinite(cost) and cost < DIVERGED):
            return
        is_last = step == steps or plant.has_ended(state)
        yield Transition(before, reading, control, cost, plant.measures(state), is_last)
        if is_last:
            return


def within_limits(plant: Plant[Any], control: Vector) -> Vector:
    """Return the command within the plant's limits. Raise ShredError if it has the wrong shape."""
    if np.shape(control) != (plant.control_size,):
        raise ShredError(
            f"A command has shape {np.shape(control)}, where the plant's control_size is "
            f"{plant.control_size}. Have its expert return that many values."
        )
    return np.clip(control, *np.transpose(plant.command_limits)) if len(plant.command_limits) else control


def score(
    plant: Plant[Any],
    scenario: Vector,
    drive: Driver,
    steps: int | None = None,
    gap: EpisodeGap | None = None,
) -> Outcome:
    """Run one episode, and collect its costs, efforts and measures."""
    steps = steps or plant.steps
    costs, efforts, measured = np.full(steps, DIVERGED), np.zeros(steps), list[dict[str, float]]()
    snapshot, failures = dict[str, Vector](), list[str]()
    is_narrow = plant.control_size <= MAX_TRACED_CONTROLS
    trace = (
        np.full((steps, len(plant.sensors) + plant.control_size), np.nan, np.float32) if is_narrow else None
    )

    def drive_and_look(state: Any, reading: Vector) -> Vector:
        control = drive(state, reading)
        if len(measured) == steps // 2:
            snapshot.update(control=control, **{k: np.copy(v) for k, v in plant.fields(state).items()})
        return control

    for step, transition in enumerate(play(plant, scenario, drive_and_look, steps, gap, failures.append)):
        costs[step], efforts[step] = transition.cost, plant.effort(transition.control)
        measured.append(transition.measures)
        if trace is not None:
            trace[step] = np.concatenate([transition.reading, transition.control]).clip(-DIVERGED, DIVERGED)
        if transition.is_last:
            costs[step + 1 :] = 0
    names = measured[0] if measured else ()
    measures = {name: float(np.mean([row[name] for row in measured])) for name in names}
    return Outcome(scenario, plant.period_s, costs, efforts, snapshot, measures, trace, "".join(failures))


def idle(plant: Plant[Any]) -> Driver:
    """Return the driver of the uncontrolled baseline, whose commands are all zero."""
    return lambda _, __: np.zeros(plant.control_size)

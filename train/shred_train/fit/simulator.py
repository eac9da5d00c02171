"""What training asks of a plant: closed-loop costs, and DAgger rollouts."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Protocol, TypeVar

from shred_data.episode import Snapshots

M = TypeVar("M", contravariant=True)  # the kind of model

DIVERGED_DEVIATIONS = 10.0  # a rollout that gets this many standard deviations out teaches nothing more
DIVERGED_COST_RATIO = 1e6  # times the expert's cost
GOOD_COST_RATIO = 1.1  # a policy that is this good leaves a larger one too little to gain for its time
WORST_SCORE = 1e300  # stands for NaN, which no later round could beat, and which a bundle's JSON cannot hold

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Rollout:
    """An episode that the policy drove, labelled with what the expert would have done at each step."""

    policy_inputs: Snapshots  # (steps, sensors): what the policy saw, with forecasts for lost readings
    readings: Snapshots  # (steps, sensors): the true readings
    fields: Mapping[str, Snapshots]  # (steps, size) for each of the model's outputs


class Simulator(Protocol[M]):
    """What training needs of a plant. Training runs without one, on the demonstrations alone."""

    def cost_ratio(self, model: M) -> float:
        """Return the model's closed-loop cost over the expert's. Lower is better.

        Use the same validation scenarios in every call, with and without faults, so that rounds compare.
        """

    def drift(self, model: M) -> float:
        """Return the like over very long episodes, from 1 for no drift up to a cap."""

    def rollouts(self, model: M, number: int) -> Iterable[Rollout]:
        """Run the model in closed loop on scenarios that are new for round `number`, and label each step."""


def report_cost_ratio(number: int, ratio: float) -> None:
    diverged = not ratio < DIVERGED_COST_RATIO
    outcome = "diverges in some" if diverged else f"costs {ratio:.3f} times the expert"
    log.info("In closed-loop trials, half of which lose readings, round %d %s.", number, outcome)

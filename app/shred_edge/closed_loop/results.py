"""The shape of closed-loop scores, as bundles store them and `--json` prints them.

The keys are a public format. A cost is the plant's cost rate integrated over an episode, and an effort is its
control effort integrated likewise.
"""

import math
from typing import Literal, TypedDict

Driver = Literal["policy", "expert", "uncontrolled"]  # what chose the commands of an episode

# JSON has no infinity, so each step after a divergence costs `shred_sim.rollout.DIVERGED`. A mean cost of at
# least this much includes such a step.
DIVERGED_MEAN_COST = 1e20


class ScenarioScore(TypedDict):
    """One episode's scenario parameters, and the policy's cost in it divided by the expert's."""

    scenario: list[float]
    cost_ratio: float


class ClosedLoopScores(TypedDict):
    """A policy's scores over some episodes, beside those of the expert and of no control."""

    cost: dict[Driver, float]  # means over the episodes, as are the next two
    effort: dict[Driver, float]
    measures: dict[Driver, dict[str, float]]  # the plant's own, by name
    cost_ratio: float  # the policy's mean cost over the expert's. See `cost_ratio` for a negative one
    gain_kept: float  # the policy's saving on no control, as a share of the expert's saving
    worst_cost_ratio: float  # the largest ratio in any one episode
    passed: bool  # see `gate.passes`
    episodes: list[ScenarioScore]


class GateResult(TypedDict):
    """The release gate's verdict, stored in a bundle as `scores["closed_loop"]`."""

    passed: bool  # in every precision
    precisions: dict[str, ClosedLoopScores]


VerdictName = Literal["pass", "fail", "unknown"]


class Check(TypedDict):
    """One figure of a closed loop, and the bound that it must keep for a `pass`."""

    name: str
    policy: float
    expert: float  # on a twin, the logged controller's
    at_least: float | None  # None where there is no such bound. A figure with neither is only reported
    at_most: float | None
    met: bool


class Assessment(TypedDict):
    """Whether a closed loop is good, and not only better than no control. A bundle stores it."""

    verdict: VerdictName
    source: Literal["twin", "simulator"]
    reasons: list[str]  # why it is no `pass`
    checks: list[Check]
    refused: bool  # the command exits with status 1, and `flash` refuses the bundle


def cost_ratio(cost: float, expert_cost: float) -> float:
    """A cost over the expert's. Whatever their signs, 1.1 is worse than the expert by a tenth of its cost."""
    if expert_cost:
        return cost / expert_cost if expert_cost > 0 else 2 - cost / expert_cost
    return math.copysign(1e30, cost) if cost else 1.0  # JSON has no infinity

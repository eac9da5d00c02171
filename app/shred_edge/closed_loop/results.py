"""The shape of closed-loop scores, as bundles store them and `--json` prints them.

The keys are a public format. A cost is the plant's cost rate integrated over an episode, and an effort is its
control effort integrated likewise.
"""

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
    cost_ratio: float  # the policy's mean cost over the expert's
    gain_kept: float  # the policy's saving on no control, as a share of the expert's saving
    worst_cost_ratio: float  # the largest ratio in any one episode
    passed: bool  # see `gate.passes`
    episodes: list[ScenarioScore]


class GateResult(TypedDict):
    """The release gate's verdict, stored in a bundle as `scores["closed_loop"]`."""

    passed: bool  # in every precision
    precisions: dict[str, ClosedLoopScores]

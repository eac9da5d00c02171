"""Score a policy in closed loop, beside the expert and beside no control on the same episodes."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from shred_common.errors import ShredError
from shred_edge.closed_loop.baselines import baselines
from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_edge.closed_loop.policies import PolicyUnderTest
from shred_edge.closed_loop.results import ClosedLoopScores, Driver, cost_ratio
from shred_edge.closed_loop.verdict import gate
from shred_sim.parallel import in_parallel
from shred_sim.rollout import DIVERGED, Outcome

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ScoredEpisode:
    """The outcomes of one episode under the policy and under its two baselines."""

    spec: EpisodeSpec
    policy: Outcome
    expert: Outcome
    uncontrolled: Outcome


class ClosedLoopEvaluator:
    """Scores any number of policies on one set of episodes. The baselines are run once, on construction.

    Attributes:
        episodes: Those given, less any in which the simulator crashed or hung under the expert too.
    """

    def __init__(self, episodes: Sequence[EpisodeSpec]) -> None:
        self.episodes, self._baselines = [], []
        for episode, pair in zip(
            episodes, in_parallel(baselines, episodes, "Expert, no control"), strict=True
        ):
            if failure := pair[0].failure:
                log.warning("A scenario is left out, since it failed under the expert. %s", failure)
            else:
                self.episodes.append(episode)
                self._baselines.append(pair)
        if not self.episodes:
            raise ShredError(
                f"{episodes[0].plant.name}: every scenario failed under the expert. Check the plant."
            )

    def run(self, policy: PolicyUnderTest, label: str) -> list[ScoredEpisode]:
        """Run every episode under this policy, in parallel. `label` is the title of the progress bar."""
        return self.with_baselines(list(in_parallel(policy, self.episodes, label)))

    def with_baselines(self, outcomes: Sequence[Outcome]) -> list[ScoredEpisode]:
        """Pair the baselines with a policy's outcomes, one for each of `episodes`, however they were run."""
        for failure in filter(None, (outcome.failure for outcome in outcomes)):
            log.warning("An episode failed under the policy, and counts as diverged. %s", failure)
        rows = zip(self.episodes, outcomes, self._baselines, strict=True)
        return [ScoredEpisode(spec, policy, expert, idle) for spec, policy, (expert, idle) in rows]


def summarise(episodes: Sequence[ScoredEpisode]) -> ClosedLoopScores:
    """Average the outcomes over the episodes, and compare the policy's with the baselines'."""
    outcomes: dict[Driver, list[Outcome]] = {
        "policy": [episode.policy for episode in episodes],
        "expert": [episode.expert for episode in episodes],
        "uncontrolled": [episode.uncontrolled for episode in episodes],
    }
    cost = {driver: float(np.mean([o.cost for o in each])) for driver, each in outcomes.items()}
    effort = {driver: float(np.mean([o.effort for o in each])) for driver, each in outcomes.items()}
    cost_ratios = [cost_ratio(episode.policy.cost, episode.expert.cost) for episode in episodes]
    diverged = not all(outcome.costs[-1] < DIVERGED for outcome in outcomes["policy"])
    return {
        "cost": cost,
        "effort": effort,
        "measures": {driver: _mean_measures(each) for driver, each in outcomes.items()},
        "cost_ratio": cost_ratio(cost["policy"], cost["expert"]),
        "gain_kept": ratio(cost["uncontrolled"] - cost["policy"], cost["uncontrolled"] - cost["expert"]),
        "worst_cost_ratio": max(cost_ratios),
        "passed": gate.passes(cost, diverged),
        "episodes": [
            {"scenario": episode.policy.scenario.tolist(), "cost_ratio": its_ratio}
            for episode, its_ratio in zip(episodes, cost_ratios, strict=True)
        ],
    }


def ratio(numerator: float, denominator: float) -> float:
    """Divide, with results that JSON can hold: 0 / 0 is 1, and anything else over 0 is DIVERGED."""
    if denominator:
        return numerator / denominator
    return DIVERGED if numerator else 1.0


def _mean_measures(outcomes: Sequence[Outcome]) -> dict[str, float]:
    """Average the plant's own measures, leaving out episodes that diverged at once and so have none."""
    measured = [outcome.measures for outcome in outcomes if outcome.measures]
    names = measured[0] if measured else ()
    return {name: float(np.mean([measures[name] for measures in measured])) for name in names}

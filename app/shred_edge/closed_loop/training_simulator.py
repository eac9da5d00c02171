"""Offer a plant to training, which uses it to choose the best round and to gather DAgger rollouts."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import cycle
from pathlib import Path

import numpy as np

from shred_common.errors import InputError
from shred_edge.closed_loop.dagger import DaggerRollout
from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_edge.closed_loop.evaluator import ClosedLoopEvaluator, ScoredEpisode
from shred_edge.closed_loop.policies import PolicyUnderTest
from shred_edge.closed_loop.results import cost_ratio
from shred_export.bundle import float_bundle
from shred_runtime.bundle.manifest import Manifest
from shred_sim.faults import Drop, Fault
from shred_sim.parallel import in_parallel
from shred_sim.plant import Vector
from shred_sim.registry import EpisodeSeed, PlantSpec
from shred_train.fit.simulator import Rollout
from shred_train.stateful.model import AnyModel

# Lost readings cost much in a few scenarios, so ten can favour the poorer round by luck. But each scenario
# takes a run of the expert, and a small set of demonstrations suggests that those are expensive.
MIN_VALIDATION_EPISODES, MAX_VALIDATION_EPISODES = 10, 40
VALIDATION_DROP = 0.6  # share of readings lost: enough to tell whether a policy has been trained with gaps
MAX_LOSSY_COST_RATIO = 10.0  # the most that an episode with lost readings counts for, over the expert's cost
DEMONSTRATIONS_PER_ROLLOUT = 6  # sets how many rollouts each round adds
LONG_ROLLOUT_HORIZONS = (4, 8, 16)  # a slowly growing mode of the plant shows only in the longest
DRIFT_EPISODES, DRIFT_HORIZONS = 2, 20


class PlantSimulator:
    """Implements training's `Simulator` protocol with a plant.

    The numbers of validation episodes and of rollouts grow with `demonstrations`, the size of the data set.
    """

    def __init__(self, plant: PlantSpec, seed: int, demonstrations: int) -> None:
        self._plant, self._seed = plant, seed
        self._rollouts_per_round = max(2, demonstrations // DEMONSTRATIONS_PER_ROLLOUT)
        count = min(max(MIN_VALIDATION_EPISODES, self._rollouts_per_round), MAX_VALIDATION_EPISODES)
        self.validation_episodes = [
            EpisodeSpec(plant, EpisodeSeed("validate", seed, index)) for index in range(count)
        ]

    def cost_ratio(self, model: AnyModel) -> float:
        """Score the model on the validation episodes, once with healthy sensors and once losing readings."""
        healthy = self._evaluator.run(_as_policy(model), "Closed loop")
        lossy = self._evaluator.run(_as_policy(model, [Drop(VALIDATION_DROP)]), "Closed loop, faults")
        return combined_cost_ratio(healthy, lossy)

    def drift(self, model: AnyModel) -> float:
        """The cost over the expert's in each horizon of some long episodes, capped, and then averaged."""
        ratios = []
        for episode in self._long_evaluator.run(_as_policy(model), "Closed loop, long"):
            ours, theirs = (
                each.costs.reshape(DRIFT_HORIZONS, -1).sum(1) for each in (episode.policy, episode.expert)
            )
            # Once the expert has brought the plant to rest, a multiple of its cost would mean nothing.
            ratios.append(1 + (ours - theirs) / (np.maximum(abs(theirs), abs(theirs[0]) / 10) + 1e-30))
        return float(np.clip(ratios, 1, MAX_LOSSY_COST_RATIO).mean())

    def rollouts(self, model: AnyModel, number: int) -> Iterator[Rollout]:
        """Yield the DAgger rollouts for the round of this number, on scenarios that no other round uses."""
        indices = range(number * self._rollouts_per_round, (number + 1) * self._rollouts_per_round)
        episodes = [EpisodeSpec(self._plant, EpisodeSeed("relabel", self._seed, index)) for index in indices]
        if model.manifest.encoder == "stateful":  # a memory that is never reset drifts unless trained not to
            steps, long = self._plant.build().steps, zip(episodes[::4], cycle(LONG_ROLLOUT_HORIZONS))
            episodes[::4] = [replace(episode, steps=horizons * steps) for episode, horizons in long]
        for inputs, arrays in in_parallel(DaggerRollout(_as_policy(model)), episodes, "Relabelling"):
            if arrays:  # empty if the plant diverged at the first step
                yield Rollout(inputs, arrays.pop("sensors"), _as_outputs(arrays, model.manifest))

    @cached_property
    def _long_evaluator(self) -> ClosedLoopEvaluator:
        steps = DRIFT_HORIZONS * self._plant.build().steps
        return ClosedLoopEvaluator(
            [replace(each, steps=steps) for each in self.validation_episodes[:DRIFT_EPISODES]]
        )

    @cached_property
    def _evaluator(self) -> ClosedLoopEvaluator:
        return ClosedLoopEvaluator(self.validation_episodes)


def combined_cost_ratio(healthy: Sequence[ScoredEpisode], lossy: Sequence[ScoredEpisode]) -> float:
    """Return the policy's total cost over the expert's, with the cost of each lossy episode capped.

    Heavy loss can make an unstable plant diverge under any policy, and the size of the cost then says nothing
    about which policy is better.
    """
    costs = [episode.policy.cost for episode in healthy]
    for ours, theirs in ((episode.policy.cost, episode.expert.cost) for episode in lossy):
        costs.append(min(ours, theirs + (MAX_LOSSY_COST_RATIO - 1) * abs(theirs)))
    return cost_ratio(sum(costs), sum(episode.expert.cost for episode in [*healthy, *lossy]))


def _as_outputs(arrays: dict[str, Vector], manifest: Manifest) -> dict[str, Vector]:
    """Name a rollout's arrays as the model's outputs. Logs may split the plant's control into several."""
    parts = np.split(arrays["control"], np.cumsum([output.size for output in manifest.controls]), axis=1)
    arrays = arrays | {output.name: part for output, part in zip(manifest.controls, parts, strict=False)}
    for output in manifest.estimates:
        if output.name not in arrays or arrays[output.name].shape[1] != output.size:
            raise InputError(
                f'The plant\'s fields lack "{output.name}" of {output.size} values, which the demonstrations '
                "have. Add it to the plant, or leave it out of `estimates` in the config file."
            )
    return arrays


def _as_policy(model: AnyModel, faults: Sequence[Fault] = ()) -> PolicyUnderTest:
    return PolicyUnderTest(float_bundle(model, Path("the model in training")), "numpy", "float32", faults)

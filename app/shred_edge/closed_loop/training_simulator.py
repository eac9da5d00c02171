"""A plant as training sees it: it judges each round, and labels the policy's own rollouts."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from shred_common.errors import InputError
from shred_edge.closed_loop.dagger import DaggerRollout
from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_edge.closed_loop.evaluator import ClosedLoopEvaluator, PolicyUnderTest, ScoredEpisode, ratio
from shred_export.bundle import float_bundle
from shred_runtime.bundle.manifest import Manifest
from shred_sim.faults import Drop, Fault
from shred_sim.parallel import in_parallel
from shred_sim.plant import Vector
from shred_sim.registry import EpisodeSeed, PlantSpec
from shred_train.fit.rounds import Rollout
from shred_train.model.shred import Model

# Lost readings cost much in a few scenarios, so ten can favour the poorer round by luck. But each takes a run
# of the expert, and few demonstrations suggest that those are dear.
MIN_TRIALS, MAX_TRIALS = 10, 40
JUDGED_LOSS = 0.6  # of readings: enough to tell a policy that has practised with gaps from one that has not
FALLEN = 10.0  # times the expert's cost
RELABELLED_SHARE = 6  # each round adds one rollout for so many demonstrations


class PlantSimulator:
    def __init__(self, spec: PlantSpec, seed: int, demonstrations: int) -> None:
        self._spec, self._seed = spec, seed
        self._rollouts = max(2, demonstrations // RELABELLED_SHARE)
        self._trials = min(max(MIN_TRIALS, self._rollouts), MAX_TRIALS)

    def cost_ratio(self, model: Model) -> float:
        healthy = self._bench.run(_contender(model), "Closed loop")
        lossy = self._bench.run(_contender(model, [Drop(JUDGED_LOSS)]), "Closed loop, faults")
        return judged_ratio(healthy, lossy)

    def rollouts(self, model: Model, number: int) -> Iterator[Rollout]:
        indices = range(number * self._rollouts, (number + 1) * self._rollouts)
        cases = [EpisodeSpec(self._spec, EpisodeSeed("relabel", self._seed, index)) for index in indices]
        for given, arrays in in_parallel(DaggerRollout(_contender(model)), cases, "Relabelling"):
            if arrays:
                yield Rollout(given, arrays.pop("sensors"), _as_outputs(arrays, model.manifest))

    @cached_property
    def _bench(self) -> ClosedLoopEvaluator:
        return ClosedLoopEvaluator(
            [EpisodeSpec(self._spec, EpisodeSeed("validate", self._seed, i)) for i in range(self._trials)]
        )


def judged_ratio(healthy: Sequence[ScoredEpisode], lossy: Sequence[ScoredEpisode]) -> float:
    """Heavy loss can topple an unstable plant under any policy. How far it then falls says nothing."""
    costs = [trial.policy.cost for trial in healthy]
    costs += [min(trial.policy.cost, FALLEN * trial.expert.cost) for trial in lossy]
    return ratio(sum(costs), sum(trial.expert.cost for trial in [*healthy, *lossy]))


def _as_outputs(arrays: dict[str, Vector], manifest: Manifest) -> dict[str, Vector]:
    """Logs may have the plant's control in several columns, each with a name of its own."""
    parts = np.split(arrays["control"], np.cumsum([output.size for output in manifest.controls]), axis=1)
    arrays = arrays | {output.name: part for output, part in zip(manifest.controls, parts, strict=False)}
    for output in manifest.estimates:
        if output.name not in arrays or arrays[output.name].shape[1] != output.size:
            raise InputError(
                f'The plant\'s fields lack "{output.name}" of {output.size} values, which the demonstrations '
                "have. Add it to the plant, or leave it out of `estimates` in the config file."
            )
    return arrays


def _contender(model: Model, faults: Sequence[Fault] = ()) -> PolicyUnderTest:
    return PolicyUnderTest(float_bundle(model, Path("the model in training")), "numpy", "float32", faults)

"""Trials of a policy and of the expert on a simulator, with a steady load added to the commands."""

from collections.abc import Mapping

import numpy as np

from shred_common.arrays import Float64
from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_edge.closed_loop.policies import PolicyUnderTest
from shred_runtime.bundle.manifest import Manifest
from shred_sim.registry import EpisodeSeed, PlantSpec

LOAD = 0.15  # of each command's range in training
HORIZONS = 6  # a trial's length, in episodes. The first does not count


def stated_setpoints(manifest: Manifest, plant: PlantSpec) -> Mapping[str, str]:
    """The set point of each reading, as training knew it or as the plant states it."""
    trained: Mapping[str, str] = manifest.provenance.get("settings", {}).get("setpoints", {})
    return trained or plant.build().training.get("setpoints", {})


def simulator_offsets(policy: PolicyUnderTest, plant: PlantSpec) -> tuple[Float64, Float64] | None:
    """The policy's and the expert's mean tracking errors under a load, the larger of its two signs.

    None if no set point is known, or if the expert is a planner or cannot bear the load.
    """
    manifest = policy.bundle.manifest
    setpoints = stated_setpoints(manifest, plant)
    if not setpoints or plant.plans or any(each.compressed for each in manifest.controls):
        return None
    readings, targets = (
        [manifest.sensors.index(name) for name in side] for side in zip(*setpoints.items(), strict=True)
    )
    limits, steps = manifest.limits["controls"], plant.build().steps
    load = LOAD * np.repeat(
        np.subtract(limits["high"], limits["low"]), [each.size for each in manifest.controls]
    )

    def mean_errors(sign: int, by_expert: bool) -> Float64:
        built, function = plant.for_episode(), policy.new_function()
        driver = plant.expert_policy(built) if by_expert else lambda _, reading: function(reading)
        episode = EpisodeSpec(plant, EpisodeSeed("gate", 1, 0), steps=HORIZONS * steps)
        with plant.translate_user_errors():
            played = episode.play(lambda *now: driver(*now) + sign * load, built)
            rows = np.array([each.reading for each in played])
        if len(rows) < HORIZONS * steps:
            return np.full(len(readings), np.inf)
        return np.asarray(abs(np.mean(rows[steps:, readings] - rows[steps:, targets], axis=0)))

    ours, theirs = (np.maximum(mean_errors(1, who), mean_errors(-1, who)) for who in (False, True))
    return (ours, theirs) if np.isfinite(theirs).all() else None

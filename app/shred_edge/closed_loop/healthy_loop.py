"""Give a bundle its idea of a healthy loop, from which the runtime warns that a rig has changed."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from shred_common.arrays import Float64
from shred_data.episode import Episode
from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_edge.closed_loop.policies import PolicyUnderTest, SupervisedPolicy
from shred_export.mismatch_limits import fit_mismatch
from shred_runtime.bundle.archive import Bundle
from shred_runtime.observers.mismatch import model_commands
from shred_sim.parallel import in_parallel
from shred_sim.registry import EpisodeSeed, PlantSpec

DRIVEN_EPISODES = 8


def with_mismatch_limits(bundle: Bundle, episodes: Sequence[Episode], plant: PlantSpec | None) -> Bundle:
    """Fit them to the demonstrations and, if there is a plant, to the policy's own episodes on it."""
    policy, driven = PolicyUnderTest(bundle, "litert", "float32"), []
    if plant:
        specs = [EpisodeSpec(plant, EpisodeSeed("validate", 0, index)) for index in range(DRIVEN_EPISODES)]
        driven = list(in_parallel(partial(_rows, policy), specs, "Healthy loop"))
    setpoints = bundle.manifest.provenance["settings"]["setpoints"].values()
    mismatch = fit_mismatch(policy.runner(), episodes, driven, setpoints)
    return replace(bundle, manifest=replace(bundle.manifest, mismatch=mismatch))


def _rows(policy: PolicyUnderTest, episode: EpisodeSpec) -> Float64:
    """Each step's reading and command. No rows if the plant diverged, which is not healthy."""
    driver = episode.stamped_driver(SupervisedPolicy(policy.runner()), ())
    commands = model_commands(policy.bundle.manifest)
    with episode.plant.translate_user_errors():
        steps = list(episode.play(driver, episode.plant.for_episode()))
    is_whole = steps and steps[-1].is_last
    return np.array([[*each.reading, *each.control[:commands]] for each in steps if is_whole], float)

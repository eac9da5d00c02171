"""The two baselines of an episode: its outcome under the expert, and under no control.

A planner solves an optimal control problem for each episode, which can take minutes. So the commands of the
built-in planners are cached in the user's cache folder (`~/.cache/shred-edge/experts` on Linux).
"""

import contextlib
import hashlib
import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
from platformdirs import user_cache_path

from shred_common.atomic import new_file
from shred_common.errors import ShredError
from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_sim import rollout
from shred_sim.expert_policy import ExpertPolicy
from shred_sim.rollout import Outcome


def baselines(episode: EpisodeSpec) -> tuple[Outcome, Outcome]:
    """Return the episode's outcome under the expert, and its outcome under no control."""
    plant = episode.plant.for_episode()
    expert = episode.plant.expert_policy(plant, episode.steps)
    # A user's plant may read files that its version does not cover, so a cached answer could be stale.
    cacheable = episode.plant.plans and not episode.plant.file and not episode.plant.gap
    under_expert = _score_with_cache(episode, expert) if cacheable else episode.score(expert, plant)
    return under_expert, episode.score(rollout.idle(plant))


def _score_with_cache(episode: EpisodeSpec, expert: ExpertPolicy) -> Outcome:
    """Run the plant with the expert's cached commands, or else with the expert, and cache its commands."""
    path = _cache_path(episode)
    try:
        commands = iter(np.load(path))
    except (OSError, ValueError, EOFError):
        outcome = episode.score(expert)
        # A cache that cannot be written only costs time.
        with contextlib.suppress(ShredError), new_file(path) as scratch, scratch.open("wb") as file:
            np.save(file, expert.commands)
        return outcome
    return episode.score(lambda *_: next(commands))


def _cache_path(episode: EpisodeSpec) -> Path:
    plant = episode.plant
    key = json.dumps(
        [plant.described, plant.version(), asdict(episode.seed), episode.landmark, episode.steps]
    )
    name = hashlib.sha256(key.encode()).hexdigest()[:24]
    return user_cache_path("shred-edge", appauthor=False) / "experts" / f"{name}.npy"

"""A case under the expert and under no control. A built-in planner's takes a long solve, so it is kept."""

import contextlib
import hashlib
import json
import os
from dataclasses import asdict
from pathlib import Path

import numpy as np

from shred_common.atomic import new_file
from shred_common.errors import ShredError
from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_sim import rollout
from shred_sim.expert_policy import ExpertPolicy
from shred_sim.plant import Planner
from shred_sim.rollout import Outcome


def baselines(case: EpisodeSpec) -> tuple[Outcome, Outcome]:
    plant = case.spec.build()
    expert = ExpertPolicy(plant, case.steps)
    # A user's plant may read files that its digest knows nothing of.
    slow = isinstance(plant, Planner) and not case.spec.file
    return _kept(case, expert) if slow else case.score(expert), case.score(rollout.idle(plant))


def _kept(case: EpisodeSpec, expert: ExpertPolicy) -> Outcome:
    """The commands are what is kept, and the plant is run again with them."""
    key = json.dumps([case.spec.described, case.spec.digest(), asdict(case.draw), case.landmark, case.steps])
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "shred-edge", "experts")
    path = cache / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.npy"
    try:
        commands = iter(np.load(path))
    except (OSError, ValueError, EOFError):
        outcome = case.score(expert)
        with contextlib.suppress(ShredError), new_file(path) as scratch, scratch.open("wb") as file:
            np.save(file, expert.answers)
        return outcome
    return case.score(lambda *_: next(commands))

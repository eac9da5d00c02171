"""The cache of a built-in planner's commands."""

import sys

import numpy as np
import pytest

from shred_edge.closed_loop.baselines import baselines
from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_sim.plants.gyre import DoubleGyre
from shred_sim.registry import EpisodeSeed, PlantSpec


@pytest.mark.skipif(sys.platform != "linux", reason="the cache folder is found by Linux's convention")
def test_the_experts_commands_are_cached_and_played_again(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr("shred_sim.registry.Planner", DoubleGyre)  # a real one takes minutes
    episode = EpisodeSpec(PlantSpec("gyre", "quick"), EpisodeSeed("test", 0, 0), steps=5)

    expert, uncontrolled = baselines(episode)
    (cached,) = tmp_path.glob("shred-edge/experts/*.npy")
    assert baselines(episode)[0].cost == expert.cost < uncontrolled.cost

    np.save(cached, np.zeros_like(np.load(cached)))
    assert baselines(episode)[0].cost == uncontrolled.cost

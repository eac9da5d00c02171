"""How a plant scores a round of training."""

from types import SimpleNamespace

import pytest

from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_edge.closed_loop.training_simulator import (
    MAX_LOSSY_COST_RATIO,
    PlantSimulator,
    combined_cost_ratio,
)
from shred_sim.registry import EpisodeSeed, PlantSpec
from shred_sim.rollout import DIVERGED

GYRE = PlantSpec("gyre", "quick")


def episodes(*costs):
    """Scored episodes in which the policy has these costs, and the expert costs 2."""
    return [SimpleNamespace(policy=SimpleNamespace(cost=c), expert=SimpleNamespace(cost=2.0)) for c in costs]


def scenarios(specs):
    return {tuple(spec.scenario()) for spec in specs}


def test_divergence_under_heavy_loss_does_not_decide_between_a_good_round_and_a_poor_one():
    good = combined_cost_ratio(episodes(2, 2, 2), episodes(2, 2, DIVERGED))
    poor = combined_cost_ratio(episodes(10, 10, 10), episodes(10, 10, 2e4))

    assert good == pytest.approx((5 + MAX_LOSSY_COST_RATIO) / 6)
    assert good < poor


def test_divergence_with_healthy_sensors_counts_in_full():
    assert combined_cost_ratio(episodes(2, DIVERGED), episodes(2, 2)) == pytest.approx(DIVERGED / 8)


@pytest.mark.parametrize(("demonstrations", "count"), [(6, 10), (150, 25), (240, 40), (6000, 40)])
def test_more_demonstrations_earn_more_validation_scenarios(demonstrations, count):
    assert len(scenarios(PlantSimulator(GYRE, 0, demonstrations).validation_episodes)) == count


@pytest.mark.parametrize("purpose", ["demonstrate", "relabel", "gate", "test"])
def test_no_validation_scenario_is_used_for_anything_else(purpose):
    validation = scenarios(PlantSimulator(GYRE, 0, 240).validation_episodes)

    assert not validation & scenarios(EpisodeSpec(GYRE, EpisodeSeed(purpose, 0, i)) for i in range(240))

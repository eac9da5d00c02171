"""How a plant judges a round of training."""

from types import SimpleNamespace

import pytest

from shred_edge.closed_loop.training_simulator import FALLEN, PlantSimulator, judged_ratio
from shred_sim.registry import PlantSpec
from shred_sim.rollout import DIVERGED


def trials(*costs):
    return [SimpleNamespace(policy=SimpleNamespace(cost=c), expert=SimpleNamespace(cost=2.0)) for c in costs]


def test_a_fall_under_heavy_loss_does_not_decide_between_a_good_round_and_a_poor_one():
    good = judged_ratio(trials(2, 2, 2), trials(2, 2, DIVERGED))
    poor = judged_ratio(trials(10, 10, 10), trials(10, 10, 2e4))

    assert good == pytest.approx((5 + FALLEN) / 6)
    assert good < poor


def test_a_fall_with_healthy_sensors_counts_in_full():
    assert judged_ratio(trials(2, DIVERGED), trials(2, 2)) == pytest.approx(DIVERGED / 8)


@pytest.mark.parametrize(("demonstrations", "scenarios"), [(6, 10), (150, 25), (240, 40), (6000, 40)])
def test_more_demonstrations_earn_more_validation_scenarios(monkeypatch, demonstrations, scenarios):
    monkeypatch.setattr("shred_edge.closed_loop.training_simulator.Bench", list)

    draws = [case.draw for case in PlantSimulator(PlantSpec("gyre", "quick"), 0, demonstrations)._bench]

    assert len(set(draws)) == scenarios
    assert {draw.purpose for draw in draws} == {"validate"}

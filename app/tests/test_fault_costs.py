"""What each sensor fault costs, with the demo's policy controlling the gyre in this process."""

import functools

import pytest

from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_edge.closed_loop.plants.plant_lookup import bundle_plant
from shred_edge.closed_loop.policies import PolicyUnderTest, ZeroOrderHoldBaseline, parse_faults
from shred_runtime.bundle.archive import Bundle
from shred_sim.plants.gyre import DoubleGyre
from shred_sim.registry import EpisodeSeed
from testkit.factories.gyre import gyre_bundle

EPISODES = 4
# By scenario, these faults cost 0.9 to 1.7 times as much as none, so their mean needs the benchmark's 30.
MORE_EPISODES = {"drop=0.5": 30, "delay=2": 30}


def policy_and_episodes(kind, fault, count, steps=None):
    bundle = Bundle.load(gyre_bundle())
    policy = kind(bundle, "litert", "float32", parse_faults(bundle, [fault] if fault else []))
    seeds = [EpisodeSeed("test", 0, index) for index in range(count)]
    return policy, [EpisodeSpec(bundle_plant(bundle), seed, steps=steps) for seed in seeds]


def steps_in_control(fault):
    """A stuck sensor is borne for its blind budget. After that the loop must go safe, whatever that costs."""
    manifest = Bundle.load(gyre_bundle()).manifest
    budgets = zip(manifest.sensors, manifest.calibration.sensors, strict=True)
    budget = next((each.budget for name, each in budgets if fault == f"stuck={name}"), DoubleGyre.steps)
    return min(budget + 1, DoubleGyre.steps)


@functools.cache
def supervised(fault, count, steps=DoubleGyre.steps):
    """The total cost of this many episodes, and the supervisor's verdict on each reading."""
    policy, episodes = policy_and_episodes(PolicyUnderTest, fault, count, steps)
    results = [policy.run_episode(episode) for episode in episodes]
    verdicts = [verdict for _, ticks in results for tick in ticks for verdict in tick.verdicts]
    return sum(outcome.cost for outcome, _ in results), verdicts


def test_no_healthy_reading_is_rejected():
    _, verdicts = supervised(None, EPISODES)

    assert set(verdicts) == {"good"}


@pytest.mark.parametrize(
    ("fault", "verdict", "share", "max_rise"),
    [
        ("drop=0.5", "missing", 0.49, 1.10),
        ("delay=2", "missing", 0.98, 1.10),
        ("outage=3.0", "missing", 0.4, 1.10),
        ("gap=1.0", "missing", 0.08, 1.10),
        ("noise=0.02", "good", 1.0, 1.10),
        ("spike=0.05", "spike", 0.05, 1.10),
        *[(f"stuck={name}", "stuck", 0.98 / 6, 1.25) for name in DoubleGyre.sensors],
    ],
)
def test_cost_holds_under_each_fault(fault, verdict, share, max_rise):
    count, steps = MORE_EPISODES.get(fault, EPISODES), steps_in_control(fault)
    healthy_cost, _ = supervised(None, count, steps)

    cost, verdicts = supervised(fault, count, steps)

    assert verdicts.count(verdict) / len(verdicts) == pytest.approx(share, rel=0.25)
    assert cost <= max_rise * healthy_cost


@pytest.mark.parametrize("fault", ["drop=0.5", "outage=3.0", "delay=2", "spike=0.05"])
def test_holding_the_last_value_costs_far_more(fault):
    baseline, episodes = policy_and_episodes(ZeroOrderHoldBaseline, fault, EPISODES)
    supervised_cost, _ = supervised(fault, EPISODES)

    assert sum(baseline(episode).cost for episode in episodes) > 1.5 * supervised_cost

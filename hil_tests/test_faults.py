"""Every fault, with the demo's policy holding the gyre."""

import functools

import pytest

import shred_edge
from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_edge.closed_loop.plant_lookup import bundle_plant
from shred_edge.closed_loop.policies import PolicyUnderTest, ZeroOrderHoldBaseline, parse_faults
from shred_edge.hil.runner import HilRunner, HilSetup
from shred_runtime.bundle.archive import Bundle
from shred_sim.plants.gyre import DoubleGyre
from shred_sim.registry import EpisodeSeed
from testkit.factories.gyre import gyre_bundle

EPISODES = 4
# These cost from 0.9 to 1.7 times as much, by scenario, so their mean takes the benchmark's 30.
UNEVEN = {"drop=0.5": 30, "delay=2": 30}
EVERY_FAULT = [
    "noise=0.02",
    "spike=0.05",
    "stuck=reference_2",
    "drop=0.2",
    "gap=1.0",
    "outage=4.5",
    "delay=2",
]


@functools.cache
def flown(spec=None, kind=PolicyUnderTest, episodes=EPISODES):
    """The total cost, and what the supervisor made of each reading."""
    bundle = Bundle.load(gyre_bundle())
    contender = kind(bundle, "litert", "float32", parse_faults(bundle, [spec] if spec else []))
    cases = [EpisodeSpec(bundle_plant(bundle), EpisodeSeed("test", 0, index)) for index in range(episodes)]
    flights = [
        (contender(case), []) if kind is ZeroOrderHoldBaseline else contender.run_episode(case)
        for case in cases
    ]
    verdicts = [verdict for _, ticks in flights for tick in ticks for verdict in tick.verdicts]
    return sum(outcome.cost for outcome, _ in flights), verdicts


def test_no_healthy_reading_is_rejected():
    assert set(flown()[1]) == {"good"}


@pytest.mark.parametrize(
    ("spec", "verdict", "share", "most"),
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
def test_cost_holds(spec, verdict, share, most):
    episodes = UNEVEN.get(spec, EPISODES)
    cost, verdicts = flown(spec, episodes=episodes)

    assert verdicts.count(verdict) / len(verdicts) == pytest.approx(share, rel=0.25)
    assert cost <= most * flown(episodes=episodes)[0]


@pytest.mark.parametrize("spec", ["drop=0.5", "outage=3.0", "delay=2", "spike=0.05"])
def test_holding_the_last_value_costs_far_more(spec):
    assert flown(spec, ZeroOrderHoldBaseline)[0] > 1.5 * flown(spec)[0]


@pytest.mark.parametrize("link", ["serial", "mqtt"])
def test_every_fault_at_once_costs_the_same_over_links_as_without(link):
    direct = shred_edge.score(gyre_bundle(), episodes=1, precision="float32", faults=EVERY_FAULT)

    result = HilRunner(Bundle.load(gyre_bundle()), 1).run(HilSetup(link, EVERY_FAULT, "float32")).summary

    assert result["late"] > 100
    assert result["cost"] == pytest.approx(direct["cost"], rel=1e-5)


def test_every_fault_at_once_in_real_time():
    result = HilRunner(Bundle.load(gyre_bundle()), 1).run(HilSetup(faults=EVERY_FAULT, real_time=True))

    (trial,) = result.trials
    assert result.summary["late"] > 50
    assert trial.policy.costs[:20].sum() < trial.uncontrolled.costs[:20].sum()


def test_the_sweep_is_plotted_beside_holding_and_beside_no_control(cli, tmp_path):
    result = cli.json("hil", gyre_bundle(), "--episodes", 1, "--sweep", "--report", tmp_path / "report.html")

    sweep, half = result["sweep"], result["sweep"]["drop"].index(0.5)
    assert [sweep["forecast"][0], sweep["hold"][0]] == pytest.approx([result["cost"]["policy"]] * 2, rel=1e-4)
    lossy = shred_edge.score(gyre_bundle(), episodes=1, faults=["drop=0.5"])["cost"]["policy"]
    assert sweep["forecast"][half] == pytest.approx(lossy, rel=1e-2)
    assert sweep["hold"][-1] > 1.1 * sweep["hold"][0]
    assert "Cost against lost readings</h2>" in (tmp_path / "report.html").read_text(encoding="utf-8")

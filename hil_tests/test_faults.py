"""Sensor faults over real links, with the demo's policy controlling the gyre."""

import numpy as np
import pytest

import shred_edge
from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_edge.closed_loop.plants.plant_lookup import bundle_plant
from shred_edge.closed_loop.policies import PolicyUnderTest, parse_faults
from shred_edge.hil.links import LINKS
from shred_edge.hil.runner import HilRunner
from shred_edge.hil.testbed import HilSetup
from shred_runtime.bundle.archive import Bundle
from shred_sim import rollout
from shred_sim.registry import EpisodeSeed
from testkit.factories.gyre import gyre_bundle

EVERY_FAULT = [
    "noise=0.02",
    "spike=0.05",
    "stuck=reference_2",
    "drop=0.2",
    "gap=1.0",
    "outage=4.5",
    "delay=2",
]


@pytest.mark.parametrize("link", LINKS)
def test_every_fault_at_once_costs_the_same_over_links_as_without(link):
    direct = shred_edge.score(gyre_bundle(), episodes=1, precision="float32", faults=EVERY_FAULT)

    result = HilRunner(Bundle.load(gyre_bundle()), 1).run(HilSetup(link, EVERY_FAULT, "float32")).summary

    assert result["late"] > 100
    assert result["cost"] == pytest.approx(direct["cost"], rel=1e-5)


def test_every_fault_at_once_in_real_time():
    result = HilRunner(Bundle.load(gyre_bundle()), 1).run(HilSetup(faults=EVERY_FAULT, real_time=True))

    (episode,) = result.episodes
    assert result.summary["late"] > 50
    assert episode.policy.costs[:20].sum() < episode.uncontrolled.costs[:20].sum()


def test_at_90_percent_loss_the_loop_goes_safe_for_good_before_it_costs_more_than_no_control():
    bundle = Bundle.load(gyre_bundle())
    policy = PolicyUnderTest(bundle, "litert", "float32", parse_faults(bundle, ["drop=0.9"]))

    for index in range(4):
        episode = EpisodeSpec(bundle_plant(bundle), EpisodeSeed("test", 0, index))
        outcome, ticks = policy.run_episode(episode)
        idle = episode.score(rollout.idle(episode.plant.build()))

        in_control = np.array([tick.mode != "safe" for tick in ticks])
        assert not in_control[-1]
        assert outcome.costs[in_control].sum() < idle.costs[in_control].sum()


def test_the_sweep_is_plotted_beside_holding_and_beside_no_control(cli, tmp_path):
    result = cli.json("hil", gyre_bundle(), "--episodes", 1, "--sweep", "--report", tmp_path / "report.html")

    sweep, half = result["sweep"], result["sweep"]["drop"].index(0.5)
    assert [sweep["forecast"][0], sweep["hold"][0]] == pytest.approx([result["cost"]["policy"]] * 2, rel=1e-4)
    lossy = shred_edge.score(gyre_bundle(), episodes=1, faults=["drop=0.5"])["cost"]["policy"]
    assert sweep["forecast"][half] == pytest.approx(lossy, rel=1e-2)
    assert sweep["hold"][-1] > 1.1 * sweep["hold"][0]
    assert "Cost against lost readings</h2>" in (tmp_path / "report.html").read_text(encoding="utf-8")

"""`hil --rig`: the user's own limits, scaling and trips, in a loop with the simulated heater."""

import numpy as np
import pytest

from shred_bridge.config.loader import load_rig
from shred_edge.closed_loop.plants.rig_under_test import RigUnderTest
from shred_edge.hil.runner import HilRunner
from shred_edge.hil.testbed import HilSetup
from shred_runtime.bundle.archive import Bundle
from testkit.factories.stateful import heater_bundle

RIG = """
[links.kit]
port = "/dev/not-opened"
[sensors]
SP2 = {{ link = "kit", hold = true }}
SP1 = {{ link = "kit", hold = true }}
T2 = {{ link = "kit" }}
T1 = {{ link = "kit", {sensor} }}
[actuators]
second = {{ link = "kit", output = "Q2", min = 0, max = 100 }}
Q1 = {{ link = "kit", min = 0, {limits} }}
[safety]
{safety}
"""


@pytest.fixture
def rig(tmp_path):
    def rig(sensor="screen = true", limits="max = 100", safety=""):
        (tmp_path / "rig.toml").write_text(RIG.format(sensor=sensor, limits=limits, safety=safety))
        return tmp_path / "rig.toml"

    return rig


@pytest.fixture(scope="module")
def play():
    bundle = Bundle.load(heater_bundle())
    runner = HilRunner(bundle, 1, plant="heater")
    return lambda path: runner.run(HilSetup(rig=RigUnderTest(bundle, load_rig(path))))


def test_a_rig_that_restricts_nothing_costs_what_the_expert_does(play, rig):
    summary = play(rig(sensor="scale = 0.32, offset = -50")).summary

    assert summary["cost_ratio"] == pytest.approx(1, abs=0.03)


def test_the_plant_gets_commands_within_the_limits_and_the_slew(play, rig):
    result = play(rig(limits="max = 30, slew = 1"))

    heater = result.episodes[0].policy.trace[:, 4]
    assert heater.max() == 30
    assert np.abs(np.diff(heater)).max() == pytest.approx(5)  # in a period of 5 s
    assert result.summary["cost_ratio"] > 1.2


def test_a_valid_range_that_is_too_narrow_spends_the_budget(cli, rig):
    path = rig(sensor="valid = [0, 30], budget = 3")

    summary = cli.json("hil", heater_bundle(), "--plant=heater", "--rig", path, "--episodes=1")

    assert summary["modes"]["safe"] > 0
    assert summary["closed_loop_verdict"] == "fail"


def test_a_weighted_sum_is_refused(cli, rig):
    message = cli.refusal("hil", heater_bundle(), "--plant=heater", "--rig", rig(limits="weights = [2]"))

    assert "the plant has no input for that" in message

"""The stateful encoder through the whole chain: from five logs to the runtime, over real links."""

import pytest

from testkit.factories.stateful import heater_bundle


def test_the_heater_demo_clones_a_pi_that_holds_under_loads_it_never_saw(cli, tmp_path):
    result = cli.json("demo", "heater", "--out", tmp_path)

    assert cli.json("inspect", tmp_path / "policy.shred")["encoder"] == "stateful"
    assert result["healthy"]["cost_ratio"] == pytest.approx(1, abs=0.01)
    assert max(offset["policy"] for offset in result["offsets"].values()) < 0.1
    assert len(result["offsets"]) == 3


@pytest.mark.parametrize(("link", "fault"), [("serial", "drop=0.2"), ("mqtt", "delay=2")])
def test_it_tracks_as_well_with_readings_lost_or_late(cli, link, fault):
    options = ["--plant", "heater", "--episodes", 2, "--link", link, "--fault", fault, "--precision", "int8"]

    result = cli.json("hil", heater_bundle(), *options)

    assert result["modes"]["live"] < 0.7 * sum(result["modes"].values())
    assert result["cost_ratio"] < 1.1  # as for the gyre. The set points too are late, which nothing makes up

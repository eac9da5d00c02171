"""The stateful encoder through the whole chain: from five logs to the runtime, over real links."""

import pytest

from shred_edge.api.heater_demo import lasting_offsets
from shred_runtime.bundle.archive import Bundle
from testkit.factories.stateful import heater_bundle


def test_the_clone_of_a_pi_holds_under_loads_that_it_never_saw(cli):
    offsets = lasting_offsets(Bundle.load(heater_bundle()))

    result = cli.json("hil", heater_bundle(), "--plant", "heater", "--episodes", 3)

    assert cli.json("inspect", heater_bundle())["encoder"] == "stateful"
    assert result["cost_ratio"] == pytest.approx(1, abs=0.01)
    assert [offset["policy"] < 0.1 for offset in offsets.values()] == [True] * 3


def test_the_demo_gets_from_five_logs_to_a_controller_that_beats_their_pi_on_the_true_plant(cli, tmp_path):
    result = cli.json("demo", "heater", "--out", tmp_path)

    assert result["twin"]["trusted"]
    assert result["verdict_on_twin"] == result["healthy"]["closed_loop_verdict"] == "pass"
    assert result["healthy"]["cost_ratio"] < 0.9
    assert max(offset["policy"] for offset in result["offsets"].values()) < 0.1
    assert "<h2>Beside the expert</h2>" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("link", "fault"), [("serial", "drop=0.2"), ("mqtt", "delay=2")])
def test_it_tracks_as_well_with_readings_lost_or_late(cli, link, fault):
    options = ["--plant", "heater", "--episodes", 2, "--link", link, "--fault", fault, "--precision", "int8"]

    result = cli.json("hil", heater_bundle(), *options)

    assert result["modes"]["live"] < 0.7 * sum(result["modes"].values())
    assert result["cost_ratio"] < 1.1  # as for the gyre. The set points too are late, which nothing makes up

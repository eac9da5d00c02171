"""End to end: a policy trained here controls the gyre from a process of its own, over real links."""

import pytest

import shred_edge
from testkit.factories.gyre import gyre_bundle

EPISODES = 4


@pytest.fixture
def hil(cli, testbed):
    def hil(link, *options, status=0):
        arguments = [testbed.simulated_bundle(), "--episodes", EPISODES, *testbed.arguments(link), *options]
        return cli.json("hil", *arguments, status=status)

    return hil


@pytest.mark.parametrize("precision", ["float32", "int8"])
@pytest.mark.parametrize("link", ["serial", "mqtt"])
def test_the_policy_costs_little_more_than_the_expert(hil, testbed, link, precision):
    result = hil(link, "--precision", precision)

    assert (result["link"], result["precision"], result["passed"]) == (link, precision, True)
    assert result["board"] == testbed.host
    assert (
        result["cost"]["uncontrolled"] > (10 if testbed.plant() == "gyre" else 1) * result["cost"]["expert"]
    )
    assert result["cost_ratio"] <= testbed.max_ratio


@pytest.mark.parametrize("link", ["serial", "mqtt"])
def test_through_a_real_broker_the_cost_is_that_of_no_links_at_all(hil, testbed, link):
    direct = shred_edge.score(
        testbed.simulated_bundle(),
        episodes=EPISODES,
        precision="float32",
        faults=["drop=0.5"],
        plant=testbed.own_plant,
    )

    with testbed.real_broker() as url:
        result = hil(link, "--precision", "float32", "--fault", "drop=0.5", "--broker", url)

    assert result["lost_share"] == pytest.approx(0.5, abs=0.1)
    assert result["cost"] == pytest.approx(direct["cost"], rel=1e-5)


def test_a_cost_above_the_users_limit_fails(hil):
    assert not hil("mqtt", "--episodes", 1, "--max-ratio", 0.5, status=1)["passed"]


def test_the_policy_stays_bounded_over_four_times_the_trained_horizon():
    result = shred_edge.score(gyre_bundle(), episodes=EPISODES, steps=200)

    assert result["cost"]["policy"] < 0.25 * result["cost"]["uncontrolled"]


def test_the_report_stands_alone_and_gives_the_tests_verdict_and_the_papers_scenarios(cli, tmp_path):
    options = ["--episodes", 1, "--max-ratio", 0.5, "--report", tmp_path / "report.html"]
    printed = cli("hil", gyre_bundle(), *options, status=1).out

    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for text in (printed, page.partition("<table")[0]):
        assert "FAILED the test" in text
        assert "over the limit of 0.5" in text
        assert "Passed" not in text
    titles = ["Closed loop", "The flow", "test scenarios", "against horizon", "against int8", "POD spectrum"]
    assert all(f"{title}</h2>" in page for title in [*titles, "Learning curves"])
    assert page.count("<img ") == page.count(' src="data:image/png') >= 9
    assert "href=" not in page

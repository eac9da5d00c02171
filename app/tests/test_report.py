"""Verdicts, tables and charts, on made-up results. `hil_tests` checks the report of a real test."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib import rc_context

from shred_edge.closed_loop.evaluator import ScoredEpisode, summarise
from shred_edge.closed_loop.verdict import gate
from shred_edge.hil.runner import HilResult
from shred_edge.report import axes, charts, field_plots
from shred_edge.report.bundle_tables import errors_text
from shred_edge.report.cost_tables import cost_rows
from shred_edge.report.html import Report
from shred_edge.report.training_tables import training_text
from shred_edge.report.verdict import bundle_verdict, hil_verdict, run_verdict
from shred_runtime.bundle.archive import Bundle
from shred_runtime.bundle.manifest import Output
from shred_sim.rollout import DIVERGED, Outcome
from testkit.infrastructure.browser import chromium, visiting

STORED_BUNDLE = Path(__file__).parent / "formats/1/policy.shred"
PLANT = {"name": "mine.py:Mine", "preset": "quick"}


def episode(policy, expert=1.0, uncontrolled=5.0):
    """An episode of one second, with these costs."""
    costs = (policy, expert, uncontrolled)
    return ScoredEpisode(None, *(Outcome(np.ones(1), 0.25, np.full(4, c), np.ones(4), {}, {}) for c in costs))


def hil_result(scored, max_ratio=None, landmarks=(), **changes):
    scores = summarise([scored])
    setup = {"link": "serial", "precision": "int8", "real_time": False, "faults": []}
    counts = {"missed": 0, "modes": {"live": 4}}
    summary = {**scores, **setup, **counts, "passed": gate.passes_hil(scores, max_ratio), **changes}
    return HilResult([scored], list(landmarks), summary)


def gated(float32=1.1, int8=1.1):
    """A bundle that had these costs at the release gate."""
    scores = {"float32": summarise([episode(float32)]), "int8": summarise([episode(int8)])}
    return gate.with_result(Bundle.load(STORED_BUNDLE), gate.judge(scores))


def a_round(number=1, updates=(10, 20), **more):
    curve = [{"update": n, "training": 0.4 - n / 100, "validation": 0.3} for n in updates]
    return {"round": number, "kept": True, "score": 0.1, "policy": curve, "forecaster": curve, **more}


@pytest.mark.parametrize(
    ("scored", "max_ratio", "state", "words"),
    [
        (episode(1.2), None, "passed", "1.200 times the expert's"),
        (episode(1.2), 1.1, "failed", "over the limit of 1.1"),
        (episode(6.0), None, "failed", "no better than the 5 of no control"),
        (episode(DIVERGED / 2, uncontrolled=DIVERGED / 4), 100, "failed", "it diverges"),
        (episode(1.2, uncontrolled=DIVERGED), None, "passed", "the uncontrolled plant diverges"),
        (episode(1.2, expert=0.0), None, "passed", "mean cost is 1.2, below the 5 of no control.\n"),
    ],
)
def test_a_tests_verdict_is_its_own_and_not_that_of_the_gate(scored, max_ratio, state, words):
    verdict = hil_verdict([hil_result(scored, max_ratio)], max_ratio, gated().manifest)

    assert verdict.state == state
    assert verdict.text.startswith("Passed" if state == "passed" else "FAILED")
    assert words in verdict.text
    assert ("at most" in verdict.required) == (max_ratio is not None)


def test_the_demo_fails_if_either_of_its_tests_does():
    results = [hil_result(episode(1.1)), hil_result(episode(6.0), faults=["drop=0.5"])]

    assert hil_verdict(results, None, gated().manifest).state == "failed"


def test_a_pass_does_not_hide_what_went_wrong():
    modes, landmarks = {"live": 1, "safe": 3}, [episode(DIVERGED), episode(1.0)]
    result = hil_result(episode(4.9), landmarks=landmarks, modes=modes, missed=2)

    verdict = hil_verdict([result], None, gated(int8=6.0).manifest)

    assert verdict.state == "passed"
    assert all(words in verdict.finding for words in ("diverges in 1 of", "in 75% of", "2 commands came too"))
    assert verdict.next_step.startswith("Do not put it on a rig")


@pytest.mark.parametrize(("int8", "state"), [(3.0, "passed"), (6.0, "failed")])
def test_a_bundles_verdict_gives_its_worst_precision(int8, state):
    verdict = bundle_verdict(gated(1.0, int8).manifest)

    assert verdict.state == state
    assert "int8" in verdict.finding
    assert f"{int8:.3f} times" in verdict.finding


@pytest.mark.parametrize(
    ("ratio", "words"), [(1.25, "`shred-edge export --plant mine.py:Mine`"), (1e29, "but it diverges")]
)
def test_a_run_never_passes_and_says_if_it_diverges(ratio, words):
    verdict = run_verdict(PLANT, [a_round(score=ratio, cost_ratio=ratio)])

    assert verdict.state == "untested"
    assert words in verdict.text


def test_no_gain_is_credited_where_the_expert_is_worse_than_no_control():
    heading, *_, policy = cost_rows([hil_result(episode(7.0, expert=7.0)).summary])

    assert policy[heading.index("Gain kept")] == ""


def test_an_inflated_error_is_bounded_and_explained():
    text = errors_text({"u": {"mean_relative": 186472169.3502, "relative_l2": 0.03}})

    assert re.search(r"u +over 1,000% +3.00%\n.*go by Relative L2", text)


@pytest.mark.parametrize(
    ("rounds", "settings", "text"),
    [
        ([a_round(epochs=20.1), a_round(2, epochs=10.1, kept=False)], {}, "30 epochs in 2 rounds, of which "),
        ([a_round(0, updates=())], {"epochs": 5}, "0 epochs"),
        ([a_round(), a_round(2)], {"epochs": 30, "rounds": 2}, "30 epochs"),
        ([a_round(), a_round(2)], {"epochs": 30, "rounds": 5}, "40 updates"),
    ],
)
def test_the_length_of_training_is_what_ran_even_if_the_first_release_stored_it(rounds, settings, text):
    assert training_text(rounds, settings).startswith(text)


def tick_labels(figure):
    figure.draw_without_rendering()
    panel = figure.axes[0]
    low, high = panel.get_ylim()
    labels = [
        label for label in panel.get_yticklabels(which="both") if low <= label.get_position()[1] <= high
    ]
    return {label.get_text() for label in labels} - {""}


@pytest.mark.parametrize(
    ("values", "label"), [([0.15, 0.45], "0.2"), ([1.5e-6, 4.5e-6], "2×10⁻⁶"), ([1.0, 2e4], "10,000")]
)
def test_logarithmic_ticks_are_plain_numbers(values, label):
    with rc_context(axes.STYLE):
        assert label in tick_labels(charts.error_against_horizon({"forecast": values, "hold": values}, 0.1))


def test_linear_ticks_are_whole_values_with_no_offset():
    pressures = np.array([[[101_324.9], [101_326.1]]] * 2)
    with rc_context(axes.STYLE):
        (figure,) = field_plots.true_and_predicted(Output("p", "control", 1, 1, False), pressures, None, 0.1)

        assert "101,325" in tick_labels(figure)


def test_each_picture_has_a_labelled_colour_bar_and_an_error_has_its_own_scale():
    points, true = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]), 1000.0 + np.arange(4)[None]
    example = np.stack([true, 1.001 * true])

    figures = field_plots.true_and_predicted(Output("p", "estimate", 4, 2, True), example, points, 0.1)

    bars = [figure.axes[1] for figure in figures]
    assert [bar.get_xlabel() for bar in bars] == ["Value of p", "Value of p", "Value of error"]
    assert [round(bar.get_xlim()[0]) for bar in bars] == [1000, 1000, 1]


def test_a_round_without_curves_is_left_out_of_the_charts(tmp_path):
    unfitted, bundle = a_round(0, updates=()), Bundle.load(STORED_BUNDLE)
    manifest = replace(bundle.manifest, scores={**bundle.manifest.scores, "rounds": [unfitted]})

    Report.of_bundle(replace(bundle, manifest=manifest)).write(tmp_path / "report.html")

    assert 'alt="Policy"' not in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert [len(figure.axes[0].lines) for figure in charts.learning_curves([unfitted, a_round()])] == [2, 2]


def test_on_a_phone_a_failure_shows_first_in_red_and_nothing_is_cut_off(tmp_path):
    bundle, name = gated(), "building_7/" + "very_long_name" * 5
    sensors = [name, *bundle.manifest.sensors[1:]]
    bundle = replace(bundle, manifest=replace(bundle.manifest, sensors=sensors))
    sweep = {"drop": [0.0, 0.9], "forecast": [1.0, 2.0], "hold": [1.0, DIVERGED]}
    results = [hil_result(episode(DIVERGED, expert=0.0), faults=[f"stuck={name}"], sweep=sweep)]
    report = Report.of_hil(bundle, results, hil_verdict(results, None, bundle.manifest))
    report.write(tmp_path / "report.html")
    url, phone = (tmp_path / "report.html").as_uri(), {"width": 320, "height": 640}

    with chromium() as browser, visiting(browser, url, viewport=phone) as page:
        verdict = page.locator("h1 + .verdict")
        colour = verdict.evaluate("box => getComputedStyle(box).borderLeftColor")
        red, green, _ = map(int, re.findall(r"\d+", colour))
        widest = page.evaluate("Math.max(...[...document.querySelectorAll('*')].map(e => e.scrollWidth))")

        assert re.fullmatch(r"FAILED.*Required: .*Next: .*", verdict.inner_text(), re.DOTALL)
        assert red > 3 * green
        assert "Passed" not in page.locator("body").inner_text()
        assert widest == phone["width"]


def test_a_report_that_cannot_be_written_is_refused_before_the_test_is_run(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("shred_edge.api.hil.HilRunner", lambda *_, **__: None)  # which has no `run`

    assert "is a folder" in cli.refusal("hil", STORED_BUNDLE, "--report", tmp_path)

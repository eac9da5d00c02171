"""The result of `compare`, and its tables and HTML report. The result's keys are a public format."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypedDict

from shred_common.number_text import number_text, percent_text
from shred_edge.closed_loop.differences import Difference
from shred_edge.closed_loop.evaluator import ScoredEpisode
from shred_edge.closed_loop.results import DIVERGED_MEAN_COST, ClosedLoopScores
from shred_edge.report import charts
from shred_edge.report.page import Section, write_page
from shred_edge.report.text import Rows, cost_ratio_text, cost_text, table

NOTE = "Each difference is from the first bundle, with its 95% interval. One that spans 0 may be chance."


class ComparedBundle(TypedDict):
    """One bundle's figures."""

    bundle: str
    encoder: str
    weights: int
    precision: str
    closed_loop: ClosedLoopScores | None
    cost_difference: Difference | None
    errors: dict[str, dict[str, float]] | None
    error_difference: Difference | None


class CompareResult(TypedDict):
    """What `compare` returns."""

    source: str | None
    bundles: list[ComparedBundle]


def comparison_text(result: CompareResult) -> str:
    return "\n\n".join([*(table(rows) for _, rows in _tables(result)), NOTE])


def write_comparison(path: Path, result: CompareResult, scored: Sequence[Sequence[ScoredEpisode]]) -> None:
    def sections() -> Iterator[Section]:
        yield from (Section(title, NOTE, rows) for title, rows in _tables(result))
        if scored:
            titles = [
                f"{index}: {Path(each['bundle']).name}" for index, each in enumerate(result["bundles"], 1)
            ]
            yield Section("", "", figures=charts.cost_over_time(dict(zip(titles, scored, strict=True))))

    overview = [
        (each["bundle"], f"{each['encoder']}, {each['weights']:,} weights, {each['precision']}")
        for each in result["bundles"]
    ]
    write_page(path, "Comparison", None, overview, sections())


def _tables(result: CompareResult) -> Iterator[tuple[str, Rows]]:
    closed, offline = [], []
    for index, each in enumerate(result["bundles"]):
        if scores := each["closed_loop"]:
            cost, expert = scores["cost"]["policy"], scores["cost"]["expert"]
            difference = _difference_text(
                each["cost_difference"] if index else None, lambda x: number_text(x, 3)
            )
            effort = number_text(scores["effort"]["policy"]) if cost < DIVERGED_MEAN_COST else ""
            closed.append(
                (each["bundle"], cost_text(cost), cost_ratio_text(cost, expert), effort, difference)
            )
        if errors := each["errors"]:
            sizes = ", ".join(
                f"{name} {percent_text(error['relative_l2'])}" for name, error in errors.items()
            )
            offline.append(
                (
                    each["bundle"],
                    sizes,
                    _difference_text(each["error_difference"] if index else None, percent_text),
                )
            )
    if closed:
        heading = (f"On the {result['source']}", "Cost", "/ expert's", "Effort", "Difference in cost")
        yield "Closed loop", [heading, *closed]
    if offline:
        yield "Offline", [("On the logs", "Relative L2 error", "Difference in the controls' error"), *offline]


def _difference_text(difference: Difference | None, text: Callable[[float], str]) -> str:
    if difference is None or not abs(difference["mean"]) < DIVERGED_MEAN_COST:
        return ""
    return f"{text(difference['mean'])} ({text(difference['low'])} to {text(difference['high'])})"

"""Closed-loop scores in words, for the terminal and for reports."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from shred_edge.closed_loop.results import DIVERGED_MEAN_COST
from shred_edge.report.text import Rows, ratio_text


def cost_rows(summaries: Mapping[str, Mapping[str, Any]]) -> Rows:
    """The baselines, then each of some closed-loop scores on the same scenarios."""
    first = next(iter(summaries.values()))
    measures = list(first["measures"]["expert"])

    def row(title: str, summary: Mapping[str, Any], driver: str) -> Sequence[str]:
        cost, expert = summary["cost"][driver], summary["cost"]["expert"]
        worst = ratio_text(summary["worst_cost_ratio"]) if driver == "policy" else ""
        gain = f"{summary['gain_kept']:.1%}" if driver == "policy" and abs(summary["gain_kept"]) < 100 else ""
        others = [
            summary["effort"][driver],
            *(summary["measures"][driver].get(m, math.nan) for m in measures),
        ]
        return (
            title,
            f"{cost:.4g}" if cost < DIVERGED_MEAN_COST else "diverges",
            ratio_text(cost / expert) if expert else "",
            worst,
            gain,
            *(f"{x:.4g}" for x in others),
        )

    count = len(first["episodes"])
    scenarios = f"Mean of {count} unseen scenarios" if count > 1 else "One unseen scenario"
    return [
        (scenarios, "Cost", "/ expert's", "Worst", "Gain kept", "Effort", *measures),
        row("Uncontrolled", first, "uncontrolled"),
        row("Expert", first, "expert"),
        *(row(title, summary, "policy") for title, summary in summaries.items()),
    ]


def setup_title(summary: Mapping[str, Any]) -> str:
    failing = f", sensors failing ({', '.join(summary['faults'])})" if summary["faults"] else ""
    timing = " in real time" if summary["real_time"] else ""
    return f"Policy, {summary['precision']} over {summary['link']}{timing}{failing}"


def format_runtime_stats(summary: Mapping[str, Any]) -> str:
    """What the runtime did in a hardware-in-the-loop run."""
    modes = ", ".join(f"{count} {mode}" for mode, count in summary["modes"].items())
    text = f"Ticks: {modes}. Readings: {summary['readings']} on time ({summary['rejected']} rejected), "
    text += f"{summary['late']} late."
    if summary["real_time"]:
        text += (
            f" {summary['skipped']} ticks were skipped, and {summary['missed']} commands missed their step."
        )
    return text


def sweep_rows(summary: Mapping[str, Any]) -> Rows:
    sweep, cost = summary["sweep"], summary["cost"]
    rows = [
        (f"{drop:.0%}", *(ratio_text(each / cost["expert"]) for each in (*costs, cost["uncontrolled"])))
        for drop, *costs in zip(sweep["drop"], sweep["forecast"], sweep["hold"], strict=True)
    ]
    return [("Readings lost", "Cost / expert's: forecast", "Holding the last value", "No control"), *rows]

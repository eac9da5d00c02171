"""Describe closed-loop scores as tables, for the terminal and for the HTML report."""

import math
from collections.abc import Mapping, Sequence

from shred_edge.closed_loop.results import DIVERGED_MEAN_COST, Driver
from shred_edge.hil.results import DropSweep, HilSummary
from shred_edge.report.text import Rows, ratio_text, table

MAX_SHOWN_GAIN = 100  # a gain kept beyond this comes of a division by almost nothing, or of a divergence


def hil_text(summary: HilSummary, failure: str | None) -> str:
    """Format one hardware-in-the-loop test, and its verdict, for the terminal."""
    paragraphs = [table(cost_rows([summary])), _runtime_counts_text(summary)]
    if sweep := summary.get("sweep"):
        paragraphs.append(table(sweep_rows(sweep, summary["cost"])))
    paragraphs.append(f"FAILED: {failure}." if failure else "Passed.")
    return "\n\n".join(paragraphs)


def cost_rows(summaries: Sequence[HilSummary]) -> Rows:
    """List the two baselines, then the policy under each setup. All must be of the same scenarios."""
    first = summaries[0]
    measures = list(first["measures"]["expert"])

    def row(title: str, summary: HilSummary, driver: Driver) -> Sequence[str]:
        cost, expert_cost = summary["cost"][driver], summary["cost"]["expert"]
        worst = gain = ""
        if driver == "policy":
            worst = ratio_text(summary["worst_cost_ratio"])
            gain = f"{summary['gain_kept']:.1%}" if abs(summary["gain_kept"]) < MAX_SHOWN_GAIN else ""
        return (
            title,
            f"{cost:.4g}" if cost < DIVERGED_MEAN_COST else "diverges",
            ratio_text(cost / expert_cost) if expert_cost else "",
            worst,
            gain,
            f"{summary['effort'][driver]:.4g}",
            *(f"{summary['measures'][driver].get(name, math.nan):.4g}" for name in measures),
        )

    count = len(first["episodes"])
    scenarios = f"Mean of {count} unseen scenarios" if count > 1 else "One unseen scenario"
    return [
        (scenarios, "Cost", "/ expert's", "Worst", "Gain kept", "Effort", *measures),
        row("Uncontrolled", first, "uncontrolled"),
        row("Expert", first, "expert"),
        *(row(setup_title(summary), summary, "policy") for summary in summaries),
    ]


def sweep_rows(sweep: DropSweep, cost: Mapping[Driver, float]) -> Rows:
    """List the cost at each share of lost readings, as a multiple of the expert's in `cost`."""
    rows: list[Sequence[str]] = [
        ("Readings lost", "Cost / expert's: forecast", "Holding the last value", "No control")
    ]
    for drop, forecast, hold in zip(sweep["drop"], sweep["forecast"], sweep["hold"], strict=True):
        ratios = [ratio_text(each / cost["expert"]) for each in (forecast, hold, cost["uncontrolled"])]
        rows.append((f"{drop:.0%}", *ratios))
    return rows


def setup_title(summary: HilSummary) -> str:
    """Name a test's setup for a row or a legend, such as "Policy, int8 over serial in real time"."""
    failing = f", sensors failing ({', '.join(summary['faults'])})" if summary["faults"] else ""
    timing = " in real time" if summary["real_time"] else ""
    return f"Policy, {summary['precision']} over {summary['link']}{timing}{failing}"


def _runtime_counts_text(summary: HilSummary) -> str:
    modes = ", ".join(f"{count} {mode}" for mode, count in summary["modes"].items())
    text = f"Ticks: {modes}. Readings: {summary['readings']} on time ({summary['rejected']} rejected), "
    text += f"{summary['late']} late."
    if summary["real_time"]:
        text += (
            f" {summary['skipped']} ticks were skipped, and {summary['missed']} commands missed their step."
        )
    return text

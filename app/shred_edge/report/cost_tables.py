"""Describe closed-loop scores as tables, for the terminal and for the HTML report."""

import math
from collections.abc import Mapping, Sequence

from shred_common.number_text import number_text, percent_text, ratio_text
from shred_edge.closed_loop.results import DIVERGED_MEAN_COST, Driver
from shred_edge.hil.results import DropSweep, HilSummary, TargetSummary
from shred_edge.report.check_tables import check_rows
from shred_edge.report.text import Rows, cost_ratio_text, cost_text, is_yardstick, table
from shred_edge.report.verdict import Verdict


def hil_text(summary: HilSummary, verdict: Verdict) -> str:
    """Format one hardware-in-the-loop test, and its verdict, for the terminal."""
    paragraphs = [table(cost_rows([summary])), _runtime_counts_text(summary)]
    if target := summary.get("target"):
        paragraphs.append(_target_text(target))
    if sweep := summary.get("sweep"):
        paragraphs.append(table(sweep_rows(sweep, summary["cost"])))
    paragraphs += [table(check_rows(summary["assessment"])), verdict.text]
    return "\n\n".join(filter(None, paragraphs))


def cost_rows(summaries: Sequence[HilSummary]) -> Rows:
    """List the two baselines, then the policy under each setup. All must be of the same scenarios."""
    first = summaries[0]
    measures = list(first["measures"]["expert"])

    def row(title: str, summary: HilSummary, driver: Driver) -> Sequence[str]:
        cost, expert_cost = summary["cost"][driver], summary["cost"]["expert"]
        if not cost < DIVERGED_MEAN_COST:  # its effort and measures cover only the steps before that
            return (title, cost_text(cost), *[""] * (4 + len(measures)))
        is_policy = driver == "policy"
        return (
            title,
            cost_text(cost),
            cost_ratio_text(cost, expert_cost),
            ratio_text(summary["worst_cost_ratio"]) if is_policy and is_yardstick(expert_cost) else "",
            percent_text(summary["gain_kept"], 1) if is_policy and _expert_gains(summary["cost"]) else "",
            number_text(summary["effort"][driver]),
            *(number_text(summary["measures"][driver].get(name, math.nan)) for name in measures),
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
        ratios = [cost_ratio_text(each, cost["expert"]) for each in (forecast, hold, cost["uncontrolled"])]
        rows.append((f"{drop:.0%}", *ratios))
    return rows


def setup_title(summary: HilSummary) -> str:
    """Name a test's setup for a row or a legend, such as "Policy, int8 over serial in real time"."""
    failing = f", sensors failing ({', '.join(summary['faults'])})" if summary["faults"] else ""
    timing = " in real time" if summary["real_time"] else ""
    where = f"as C on {summary['target']['name']}" if "target" in summary else f"over {summary['link']}"
    return f"Policy, {summary['precision']} {where}{timing}{failing}"


def _expert_gains(cost: Mapping[Driver, float]) -> bool:
    """Whether the expert has a gain to keep. A share of its loss would rate a worse policy higher."""
    return cost["expert"] < cost["uncontrolled"] < DIVERGED_MEAN_COST


def _target_text(target: TargetSummary) -> str:
    text = f"A step took {target['median_step']:,} {target['unit']}, and {target['worst_step']:,} at worst."
    if target["emulated"]:
        text += f" The test firmware has {target['flash_bytes']:,} bytes in flash,"
        text += f" and {target['ram_bytes']:,} in RAM besides its stack."
        text += " The chip was emulated: this was not run on a board."
    return text


def _runtime_counts_text(summary: HilSummary) -> str:
    modes = ", ".join(f"{count} {mode}" for mode, count in summary["modes"].items())
    text = f"Ticks: {modes}. Readings: {summary['readings']} on time ({summary['rejected']} rejected), "
    text += f"{summary['late']} late."
    if summary["real_time"]:
        text += (
            f" {summary['skipped']} ticks were skipped, and {summary['missed']} commands missed their step."
        )
    return text

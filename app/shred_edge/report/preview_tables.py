"""The tables of `preview`, for the terminal and for its page."""

from shred_common.number_text import count_text, number_text, percent_text
from shred_data.summary import DataSummary
from shred_edge.report.text import Rows, table

MAX_PRINTED = 12  # episodes or notes. The page and --json have them all


def preview_text(summary: DataSummary) -> str:
    notes = [[note] for note in summary["notes"]]
    parts = [
        table(overview_rows(summary)),
        table(channel_rows(summary)),
        _shortened(episode_rows(summary), MAX_PRINTED + 1),
        _shortened(notes, MAX_PRINTED) or "Nothing was resampled or left out.",
    ]
    return "\n\n".join(parts)


def overview_rows(summary: DataSummary) -> Rows:
    """List the period and the amount of data. This table has no heading."""
    period_s, steps = summary["period_s"], _steps(summary)
    episodes = count_text(len(summary["episodes"]), "episode")
    estimates = ", ".join(
        f"{name} ({count_text(size, 'value')})" for name, size in summary["estimates"].items()
    )
    return [
        ("Period", f"{period_s:g} s ({number_text(1 / period_s)} Hz)"),
        ("Data", f"{episodes}, {count_text(steps, 'step')}, {number_text(steps * period_s)} s"),
        *([("Other fields", estimates)] if estimates else []),
    ]


def channel_rows(summary: DataSummary) -> Rows:
    rows = [("Channel", "Role", "Unit", "Least", "Greatest", "Missing", "Longest gap")]
    for name, channel in summary["channels"].items():
        least, greatest = (
            "" if end is None else number_text(end, 6) for end in (channel["min"], channel["max"])
        )
        missing = percent_text(channel["missing"] / _steps(summary), 1) if channel["missing"] else "none"
        gap = count_text(channel["longest_gap"], "step") if channel["missing"] else ""
        rows.append((name, channel["role"], channel["unit"], least, greatest, missing, gap))
    return rows


def episode_rows(summary: DataSummary) -> Rows:
    rows = [("Episode", "Steps", "Seconds", "Missing readings")]
    for episode in summary["episodes"]:
        duration = number_text(episode["rows"] * summary["period_s"])
        rows.append((episode["label"], f"{episode['rows']:,}", duration, f"{episode['missing']:,}"))
    return rows


def _steps(summary: DataSummary) -> int:
    return sum(episode["rows"] for episode in summary["episodes"])


def _shortened(rows: Rows, most: int) -> str:
    return table(rows[:most]) + (f"\nand {len(rows) - most:,} more" if len(rows) > most else "")

"""The HTML page of `preview`: its tables, and a plot of each channel."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from shred_common.arrays import Float64
from shred_data.episode import Episode
from shred_data.selection import DataSelection
from shred_data.summary import DataSummary, signals
from shred_edge.report.axes import new_axes
from shred_edge.report.page import Section, write_page
from shred_edge.report.preview_tables import channel_rows, episode_rows, overview_rows

MAX_PLOTTED_EPISODES = 12
MAX_PLOTTED_CHANNELS = 24
PLOT_INCHES = (4.9, 2.4)
MISSING_MARKS = 400  # across one plot, which is about one for each pixel


def write_preview(
    path: Path, name: str, summary: DataSummary, episodes: Sequence[Episode], selection: DataSelection
) -> None:
    write_page(
        path, f"Preview of {name}", None, overview_rows(summary), _sections(summary, episodes, selection)
    )


def _sections(
    summary: DataSummary, episodes: Sequence[Episode], selection: DataSelection
) -> Iterator[Section]:
    yield Section("Channels", "Values are as they were logged. No unit is converted.", channel_rows(summary))
    if notes := summary["notes"]:
        yield Section(
            "Notes", "What was done to the data, and what to check.", [["Note"], *([n] for n in notes)]
        )
    else:
        yield Section("Notes", "Nothing was resampled or left out.")

    plotted = [
        {each.name: each.values for each in signals(one, selection)}
        for one in episodes[:MAX_PLOTTED_EPISODES]
    ]
    channels = list(summary["channels"].items())[:MAX_PLOTTED_CHANNELS]
    figures = [
        _plot(
            f"{name} ({channel['role']})",
            channel["unit"],
            [each[name] for each in plotted],
            summary["period_s"],
        )
        for name, channel in channels
    ]
    text = "The steps that training gets. Episodes lie end to end, and red marks show missing readings."
    if len(plotted) < len(episodes) or len(channels) < len(summary["channels"]):
        text += f" These are the first {len(channels)} channels of the first {len(plotted)} episodes."
    yield Section("Plots", text, figures=figures)
    yield Section("Episodes", "Each is one unbroken run of the controller.", episode_rows(summary))


def _plot(title: str, unit: str, episodes: Sequence[Float64], period_s: float) -> Figure:
    axes, start = new_axes(title, PLOT_INCHES, xlabel="Time (s)", ylabel=unit), 0
    for values in episodes:
        steps = np.flatnonzero(np.isfinite(values))
        axes.plot(period_s * (start + steps), values[steps], "C0", linewidth=0.9)
        if start:
            axes.axvline(period_s * start, color="0.75", linewidth=0.7, zorder=0)
        start += len(values)
    missing = np.flatnonzero(np.isnan(np.concatenate(episodes)))
    missing = missing[np.unique(missing * MISSING_MARKS // start, return_index=True)[1]]
    axes.plot(period_s * missing, np.full(len(missing), 0.03), "C3|", transform=axes.get_xaxis_transform())
    figure: Figure = axes.figure
    return figure

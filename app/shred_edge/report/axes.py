"""What the report's figures share: their style, their size, and tick labels that read as plain numbers.

Each figure has one panel. The page sets them side by side where there is room, and stacks them on a phone.
"""

import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, LogFormatter

from shred_common.number_text import number_text

STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a sensor's name may hold dollar signs
    "figure.constrained_layout.use": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
    "legend.frameon": False,
}
CHART_INCHES = (4.6, 3.4)  # shrunk to a phone's width, the text is still 10 pixels high
LINE_CHARACTERS = 44
SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class PlainTicks(Formatter):
    """Labels each tick with its whole value, where Matplotlib would split off an offset or a factor."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return tick_text(x)

    def format_ticks(self, values: list[float]) -> list[str]:
        noise = 1e-9 * np.ptp(values) if len(values) else 0.0  # a tick at zero may be placed at 1e-17
        return [tick_text(value if abs(value) > noise else 0.0) for value in values]


class _LogTicks(LogFormatter):
    """Labels the ticks of a logarithmic axis that Matplotlib would, but as 0.2 and not as 2e−01."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return tick_text(x) if super().__call__(x, pos) else ""


def tick_text(value: float) -> str:
    mantissa, _, exponent = number_text(value, 9).partition("e")
    mantissa = mantissa.replace("-", "−")
    if not exponent:
        return mantissa
    return f"{'' if mantissa == '1' else mantissa + '×'}10{exponent.translate(SUPERSCRIPTS)}"


def new_axes(title: str, inches: tuple[float, float] = CHART_INCHES, **labels: str) -> Any:
    """Make a figure with one panel, and return the panel. The title is also the figure's label."""
    figure = Figure(figsize=inches)
    figure.set_label(title)
    axes = figure.subplots()
    axes.set(title=wrapped(title, round(LINE_CHARACTERS * inches[0] / CHART_INCHES[0])), **labels)
    axes.xaxis.set_major_formatter(PlainTicks())
    axes.yaxis.set_major_formatter(PlainTicks())
    axes.locator_params(axis="x", nbins=6)
    return axes


def use_log_scale(axes: Any) -> None:
    """Make the vertical axis logarithmic, if there is any positive value to show."""
    if any(np.any(np.asarray(line.get_ydata()) > 0) for line in axes.lines):
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter(_LogTicks())
        axes.yaxis.set_minor_formatter(_LogTicks(minor_thresholds=(1, 0.4)))


def with_legend(axes: Any) -> Figure:
    """Put a legend of the labelled lines under the panel, where it hides none of them."""
    figure: Figure = axes.figure
    lines = [line for line in axes.lines if not line.get_label().startswith("_child")]  # no label was given
    labels = [wrapped(line.get_label()) for line in lines]
    columns = 2 if max(map(len, labels)) < LINE_CHARACTERS // 2 else 1
    figure.legend(lines, labels, loc="outside lower center", ncols=columns)
    rows = sum(label.count("\n") + 1 for label in labels) / columns
    figure.set_figheight(figure.get_figheight() + 0.2 * (rows - 1))
    return figure


def wrapped(text: str, width: int = LINE_CHARACTERS) -> str:
    return "\n".join(textwrap.fill(line, width, max_lines=3, placeholder="…") for line in text.split("\n"))

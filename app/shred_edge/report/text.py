"""Plain-text formatting that every table shares."""

from collections.abc import Sequence

from shred_common.number_text import number_text, ratio_text
from shred_edge.closed_loop.results import DIVERGED_MEAN_COST, cost_ratio

Rows = Sequence[Sequence[str]]  # a table's cells. The heading, if any, is the first row


def table(rows: Rows) -> str:
    """Lay out rows in left-aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def cost_text(cost: float) -> str:
    """Format a closed-loop cost."""
    return number_text(cost) if cost < DIVERGED_MEAN_COST else "diverges"


def cost_ratio_text(cost: float, expert_cost: float) -> str:
    """Format a closed-loop cost as a multiple of the expert's."""
    if not cost < DIVERGED_MEAN_COST:
        return "diverges"
    return ratio_text(cost_ratio(cost, expert_cost)) if is_yardstick(expert_cost) else "undefined"


def is_yardstick(cost: float) -> bool:
    """Whether a multiple of this cost means anything: it is not zero, and includes no divergence."""
    return 0 < abs(cost) < DIVERGED_MEAN_COST

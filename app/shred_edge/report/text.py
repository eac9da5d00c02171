"""Plain-text formatting that every table shares."""

from collections.abc import Sequence

Rows = Sequence[Sequence[str]]  # a table's cells. The heading, if any, is the first row

DIVERGED_RATIO = 1e6


def table(rows: Rows) -> str:
    """Lay out rows in left-aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def ratio_text(ratio: float) -> str:
    """Format the ratio of two closed-loop costs."""
    return f"{ratio:.3f}" if ratio < DIVERGED_RATIO else "diverges"

"""Format numbers for people, so that none prints as a long row of digits or as a false zero."""

import math

MAX_SHARE = 10.0  # a larger share comes of dividing by almost nothing, and its digits mean nothing
MAX_RATIO = 1000.0


def number_text(value: float, digits: int = 4) -> str:
    """Round to so many significant digits, as in "0.00734" or "12,350". Only extremes have an exponent."""
    if not math.isfinite(value):
        return "undefined" if math.isnan(value) else "infinite"
    rounded = float(f"{value:.{digits}g}")
    if rounded and not 1e-4 <= abs(rounded) < 1e9:
        mantissa, exponent = f"{rounded:.{digits - 1}e}".split("e")
        return f"{float(mantissa):.{digits}g}e{int(exponent)}"
    return f"{rounded + 0.0:,.12g}"  # adding zero drops the sign of -0


def percent_text(share: float, decimals: int = 2) -> str:
    """Format a share as a percentage, or as a bound if it is too large or too small to read."""
    if math.isnan(share):
        return "undefined"
    if abs(share) > MAX_SHARE:
        return f"over {MAX_SHARE:,.0%}" if share > 0 else f"under {-MAX_SHARE:,.0%}"
    smallest = 10.0 ** -(decimals + 2)
    if 0 < share < smallest:
        return f"under {smallest:.{decimals}%}"
    return f"{share:,.{decimals if abs(share) < 2 else 0}%}"


def ratio_text(ratio: float) -> str:
    """Format a ratio that is usually near 1."""
    if ratio > MAX_RATIO:
        return f"over {MAX_RATIO:,.0f}"
    return f"{ratio:.3f}" if 0.1 <= ratio < 10 else number_text(ratio, 3)


def count_text(count: int, noun: str) -> str:
    """Format a count with its noun, as in "1 round" or "1,200 epochs"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"

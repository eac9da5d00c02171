"""The one rule for whether two sampling periods count as the same."""

# Relative. It covers the error of a logger's clock, and is as far as the control loop follows a sender's.
PERIOD_TOLERANCE = 0.02


def same_period(period_s: float, reference_s: float) -> bool:
    """Whether `period_s` is within 2% (`PERIOD_TOLERANCE`) of `reference_s`, which must be positive."""
    return abs(period_s / reference_s - 1) <= PERIOD_TOLERANCE

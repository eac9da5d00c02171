"""The bounds that a closed loop must keep for the verdict `pass`. See `docs/concepts/verdict.md`."""

import math
from dataclasses import dataclass

from shred_common.errors import InputError

MAX_RATIO = {"twin": 1.15, "simulator": 1.25}  # a twin is itself uncertain, so it gets less leeway
LOSS, LOSS_ALLOWANCE = 0.1, 1.1  # the share of readings lost in one trial, and the rise that it may cause
OFFSET_SHARE = 0.01  # of the range of a reading in the logs
EXACT_CLONE = 3e-3  # the most that a clone may leave of the logged commands, and still vouch for an offset
MAX_OUTSIDE = 0.02  # the share of one run's steps that may leave what the logs covered


@dataclass(frozen=True)
class Thresholds:
    """The user's own bounds. None leaves the default.

    Attributes:
        max_ratio: The highest mean cost, as a multiple of the expert's.
        max_offset: The largest lasting offset beyond the expert's own, in the units of the reading.
        min_gain_margin: The factor, either way, by which a twin's gain may be wrong.
        min_delay_margin: The seconds by which a twin's commands may be late.
    """

    max_ratio: float | None = None
    max_offset: float | None = None
    min_gain_margin: float | None = None
    min_delay_margin: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not (isinstance(value, int | float) and 0 <= value <= math.inf):
                raise InputError(f"{name} is {value!r}. Make it a number that is not negative.")

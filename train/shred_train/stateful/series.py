"""Whole episodes in scaled units, as the stateful encoder is fitted to them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import NDArray

from shred_common.arrays import Float64
from shred_train.model.windows import Kind


@dataclass(frozen=True)
class Series:
    """One episode from its first step. Each array has a row for each step.

    Where a long log was cut into stretches for the split, each part of the split gets the log from its
    start, with only its own stretches labelled. The other rows warm the policy's memory up.
    """

    rows: Float64  # (steps, sensors): what the policy is given, with forecasts for missing readings
    missing: Float64  # (steps, sensors): 1 where a forecast stands in
    readings: Float64  # (steps, sensors): the truth
    shortfall: Float64  # (steps, controls): what was applied, less the command
    targets: Float64  # (steps, coefficients): the expert's commands, then the estimates. 0 if unlabelled
    labelled: NDArray[np.bool_]  # (steps,)
    kind: Kind

    def __len__(self) -> int:
        return len(self.rows)

    def head(self, steps: int) -> "Series":
        """The first steps."""
        return replace(self, **{field.name: getattr(self, field.name)[:steps] for field in fields(self)[:-1]})


def stack(arrays: Sequence[NDArray[np.generic]]) -> Float64:
    """Join arrays of different lengths into one, (longest, count, ...), padded with zeros."""
    stacked = np.zeros((max(map(len, arrays)), len(arrays), *arrays[0].shape[1:]))
    for index, array in enumerate(arrays):
        stacked[: len(array), index] = array
    return stacked

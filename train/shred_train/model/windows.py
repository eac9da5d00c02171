"""The networks' input: sliding windows over episodes, stored so that memory grows only with the rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from enum import IntEnum

import torch
from torch import Tensor

# Episodes are sampled in segments of this many rows. Each has one pattern of simulated sensor failure, so
# this is also the longest that training runs on the forecaster's own output.
SEGMENT_ROWS = 64


class Kind(IntEnum):
    """Where a row came from. Each kind has its own level of error that no network could avoid."""

    CLEAN = 0  # a demonstration
    DISTURBED = 1  # a demonstration in which noise was added to the commands
    RELABELLED = 2  # a DAgger rollout
    FILLED = 3  # a copy in which forecasts stand for some readings


@dataclass(frozen=True)
class Windows:
    """A set of windows over episodes that are laid end to end.

    Each episode follows `length` rows of padding, so no window reaches into the episode before. A window is
    identified by the index of its last row. Checkpoints store the field names.
    """

    length: int
    rows: Tensor  # (total, sensors), scaled: what the networks are given
    readings: Tensor  # the same, but with the truth where a row was filled in
    targets: Tensor  # (total, coefficients), scaled
    steps: Tensor  # (total,): each row's step in its episode, negative in the padding
    kinds: Tensor  # (total,)
    ends: Tensor  # (windows,): the last row of each window in this set, in rising order

    @classmethod
    def of_episode(
        cls, length: int, padding: Tensor, rows: Tensor, readings: Tensor, targets: Tensor, kind: Kind
    ) -> "Windows":
        """Make a window for each step of one episode. `padding` is one scaled row, (sensors,)."""
        lead = padding.expand(length, -1)
        steps = torch.arange(-length, len(rows), device=rows.device)
        return cls(
            length,
            torch.cat([lead, rows]),
            torch.cat([lead, readings]),
            torch.cat([targets.new_zeros(length, targets.shape[1]), targets]),
            steps,
            torch.full_like(steps, kind),
            steps[length:] + length,
        )

    @classmethod
    def join(cls, parts: Sequence["Windows"]) -> "Windows":
        """Concatenate sets of windows of the same length."""
        shifted, start = [], 0
        for part in parts:
            shifted.append(replace(part, ends=part.ends + start))
            start += len(part.rows)
        tensors = (torch.cat([getattr(part, field.name) for part in shifted]) for field in fields(cls)[1:])
        return cls(parts[0].length, *tensors)

    def gather(self, series: Tensor, ends: Tensor) -> Tensor:
        """Take the windows of `series`, (total, channels), ending at these rows: (ends, length, channels)."""
        return series.unfold(0, self.length, 1).transpose(1, 2)[ends - self.length + 1]

    def groups(self, ends: Tensor) -> Tensor:
        """Number each window's group, which it shares with those of the same kind and as much padding."""
        return self.kinds[ends] * self.length + self.steps[ends].clamp(max=self.length - 1)

    def subsample(self, count: int) -> "Windows":
        """Keep about `count` of the windows, in random whole segments, to bound the work on a long log."""
        position = self.steps[self.ends] % SEGMENT_ROWS
        starts = self.ends[position == 0]
        segments = math.ceil(len(starts) * count / len(self.ends))
        chosen = starts[torch.randperm(len(starts))[:segments]]
        return replace(self, ends=self.ends[torch.isin(self.ends - position, chosen)])

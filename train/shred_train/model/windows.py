"""Episodes laid end to end, so that every window is a view and memory grows only with the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from enum import IntEnum

import torch
from torch import Tensor


class Kind(IntEnum):
    """Where a row came from. Each kind has its own level of error that no network could avoid."""

    CLEAN = 0
    DISTURBED = 1
    RELABELLED = 2
    FILLED = 3


@dataclass(frozen=True)
class Windows:
    """Each episode follows `length` rows of padding. A window is named by the index of its last row."""

    length: int
    rows: Tensor  # (total, sensors), scaled: what the networks are given
    readings: Tensor  # the same, but with the truth where a row was filled in
    targets: Tensor  # (total, coefficients), scaled
    steps: Tensor  # (total,): each row's step in its episode, negative in the padding
    kinds: Tensor  # (total,)
    ends: Tensor  # the windows that count

    @classmethod
    def of_episode(
        cls, length: int, padding: Tensor, rows: Tensor, readings: Tensor, targets: Tensor, kind: Kind
    ) -> "Windows":
        lead, steps = padding.expand(length, -1), torch.arange(-length, len(rows), device=rows.device)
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
        shifted, start = [], 0
        for part in parts:
            shifted.append(replace(part, ends=part.ends + start))
            start += len(part.rows)
        tensors = (torch.cat([getattr(part, field.name) for part in shifted]) for field in fields(cls)[1:])
        return cls(parts[0].length, *tensors)

    def gather(self, series: Tensor, ends: Tensor) -> Tensor:
        """The windows of `series`, (total, channels), that end at these rows: (ends, length, channels)."""
        return series.unfold(0, self.length, 1).transpose(1, 2)[ends - self.length + 1]

    def groups(self, ends: Tensor) -> Tensor:
        """A number for each window, the same for those of one kind with as much padding."""
        return self.kinds[ends] * self.length + self.steps[ends].clamp(max=self.length - 1)

    def stretch_starts(self, rows: int) -> Tensor:
        """Cut each episode into stretches of this many rows, and give the first of each."""
        return self.ends[self.steps[self.ends] % rows == 0]

    def excerpts(self, rows: int, most: int) -> "Windows":
        """About `most` of the windows, in random stretches of `rows`. It bounds the work on a long log."""
        starts = self.stretch_starts(rows)
        chosen = starts[torch.randperm(len(starts))[: -(-len(starts) * most // len(self.ends))]]
        return replace(self, ends=self.ends[torch.isin(self.ends - self.steps[self.ends] % rows, chosen)])

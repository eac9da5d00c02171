"""`Episode`, the form that every demonstration takes, whichever kind of file it came from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shred_common.arrays import Float64

Snapshots = NDArray[np.floating[Any]]  # (steps, values)


@dataclass(frozen=True)
class Field:
    """A control or a quantity to estimate, over one episode. A large one stays on disk until `load`."""

    size: int  # values at each step
    load: Callable[[], Snapshots]  # raises InputError if a value is missing
    points: Callable[[], Snapshots] | None = None  # where its values lie, (points, dimensions)

    def rows(self, rows: slice) -> "Field":
        """The same field over a range of steps."""
        return replace(self, load=lambda: self.load()[rows])


@dataclass(frozen=True)
class Episode:
    """One unbroken run of the expert: what the sensors read, and what it commanded, at each step.

    Steps are one period apart. Row k of a control is the expert's answer to rows 0 to k of `readings`.
    """

    path: Path
    label: str  # for messages: the file, and which part of it
    sensors: tuple[str, ...]
    readings: Float64  # (steps, sensors), NaN where missing
    controls: Mapping[str, Field]  # the expert's commands
    estimates: Mapping[str, Field] = field(default_factory=dict)  # quantities to reconstruct from readings
    period_s: float | None = None  # None if the file does not say
    origin: Mapping[str, Any] = field(default_factory=dict)  # from `generate`: plant, preset, disturbed
    units: Mapping[str, str] = field(default_factory=dict)  # of the channels whose log states one
    applied: Mapping[str, Field] = field(default_factory=dict)  # by control: what the plant really got
    cut_from: "Episode | None" = None  # the episode of which this one is a stretch
    first_row: int = 0  # in that episode

    @property
    def log(self) -> "Episode":
        """The whole episode: this one, or the one that it was cut from."""
        return self.cut_from or self

    by_policy: bool = False  # read from a record, so the commands are a policy's and not an expert's

    @property
    def fields(self) -> dict[str, Field]:
        """The controls and the estimates together, by name."""
        return {**self.controls, **self.estimates}

    def rows(self, start: int, stop: int) -> "Episode":
        """The steps from `start` up to but not including `stop`, as an episode."""
        rows = slice(start, stop)
        return replace(
            self,
            label=f"{self.label}, rows {start + 1} to {stop}",
            readings=self.readings[rows],
            controls={name: control.rows(rows) for name, control in self.controls.items()},
            estimates={name: estimate.rows(rows) for name, estimate in self.estimates.items()},
            applied={name: applied.rows(rows) for name, applied in self.applied.items()},
            cut_from=self.log,
            first_row=self.first_row + start,
        )

    def head(self, steps: int) -> "Episode":
        """The first steps, as an episode of its own."""
        return replace(self.rows(0, steps), label=self.label, cut_from=self.cut_from)

    def with_warm_up(self) -> "Episode":
        """This stretch with all that came before it, which a policy with memory must have read."""
        return self.log.rows(0, self.first_row + len(self.readings)) if self.first_row else self

    def shortfall(self, widths: Mapping[str, int]) -> Float64:
        """What was applied, less the command, for these controls side by side. 0 where nothing says."""
        parts = [
            self.applied[name].load() - self.controls[name].load()
            if name in self.applied and self.applied[name].size == width
            else np.zeros((len(self.readings), width))
            for name, width in widths.items()
        ]
        return np.hstack(parts).astype(np.float64)

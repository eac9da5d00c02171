"""One demonstration, whichever file it came from."""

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
    """A control or a quantity to estimate. It stays on disk until it is asked for."""

    size: int
    load: Callable[[], Snapshots]
    points: Callable[[], Snapshots] | None = None  # where its values lie, (points, dimensions)

    def rows(self, rows: slice) -> "Field":
        return replace(self, load=lambda: self.load()[rows])


@dataclass(frozen=True)
class Episode:
    path: Path
    label: str  # the file, and which part of it
    sensors: tuple[str, ...]
    readings: Float64  # (steps, sensors), NaN where missing
    controls: Mapping[str, Field]
    estimates: Mapping[str, Field] = field(default_factory=dict)
    period_s: float | None = None
    origin: Mapping[str, Any] = field(default_factory=dict)  # from `generate`: plant, preset, disturbed
    units: Mapping[str, str] = field(default_factory=dict)  # of the channels whose log states one

    @property
    def fields(self) -> dict[str, Field]:
        return {**self.controls, **self.estimates}

    def rows(self, start: int, stop: int) -> "Episode":
        rows = slice(start, stop)
        return replace(
            self,
            label=f"{self.label}, rows {start + 1} to {stop}",
            readings=self.readings[rows],
            controls={name: control.rows(rows) for name, control in self.controls.items()},
            estimates={name: estimate.rows(rows) for name, estimate in self.estimates.items()},
        )

"""Named arrays, as NPZ and MATLAB files hold them, and the names that have a meaning.

- `sensors`: the readings, (steps, sensors) or (episodes, steps, sensors). `sensor_names` names them.
- `control`: the expert's commands, unless the user names other arrays.
- `period`: the seconds between steps.
- `NAME_points`: the coordinates of the values of the field NAME, (points, dimensions).
- `about`: JSON in which `generate` says how it made the episode.

Any other array with the same episodes and steps is a field that can be estimated.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from shred_common.errors import InputError

FORMAT = 1  # the version in `about`
POINTS_SUFFIX = "_points"
METADATA_NAMES = ("sensor_names", "period", "about")
NUMERIC = "fiub"  # the values of `dtype.kind` that are read as real numbers


class Array(Protocol):
    """An array in a file. Its shape and dtype are known, and its values may still be on disk."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def read(self, episode: int | None = None) -> NDArray[Any]:
        """Return the whole array, or index `episode` of its first axis. Raises InputError if it cannot."""


def sensor_names(path: Path, arrays: Mapping[str, Array]) -> list[str]:
    """The names of the channels of `sensors`: those in `sensor_names`, or else s0, s1 and so on."""
    count = arrays["sensors"].shape[-1] if "sensors" in arrays else 0
    if "sensor_names" not in arrays or not count:
        return [f"s{index}" for index in range(count)]
    names: list[str] = arrays["sensor_names"].read().astype(str).ravel().tolist()
    if not len(names) == len(set(names)) == count:
        raise InputError(f'{path}: "sensor_names" does not name {count} sensors. Give each its own name.')
    return names

"""Turn named arrays into episodes. `named_arrays` says what the names mean.

A simulation's fields can be far larger than memory, so they are read one episode of one array at a time.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from shred_common.errors import InputError, suggest
from shred_common.missing import missing_to_nan
from shred_data.episode import Episode, Field, Snapshots
from shred_data.formats.errors import translate_read_errors
from shred_data.named_arrays import FORMAT, METADATA_NAMES, NUMERIC, POINTS_SUFFIX, Array, sensor_names
from shred_data.selection import DataSelection
from shred_data.sensor_probes import field_of, place_sensors


@dataclass(frozen=True)
class ArrayLayout:
    """How a file's arrays line up in episodes and steps. The first control is the reference."""

    path: Path
    arrays: Mapping[str, Array]
    skip: Mapping[str, int]  # steps to leave out at the start of each array
    control: str
    time_axis: int  # 0 if the file holds one episode, and 1 if its first axis counts episodes

    def steps(self, name: str) -> int:
        return self.arrays[name].shape[self.time_axis] - self.skip.get(name, 0)

    def fits(self, name: str) -> bool:
        """Whether an array holds numbers for the same episodes and steps as the control.

        A state may have one step more, since no command answers the last one.
        """
        array, episodes = self.arrays[name], self.arrays[self.control].shape[: self.time_axis]
        if array.dtype.kind not in NUMERIC or len(array.shape) < self.time_axis + 2 or 0 in array.shape:
            return False
        return array.shape[: self.time_axis] == episodes and self.steps(name) - self.steps(self.control) in (
            0,
            1,
        )

    def require(self, name: str) -> None:
        """Raise InputError unless the array fits."""
        if not self.fits(name):
            raise InputError(
                f'{self.path}: is ragged: "{name}" has shape {self.arrays[name].shape} and "{self.control}" '
                f"has {self.arrays[self.control].shape}. Give both the same episodes and steps, though the "
                "control may end one step sooner. If one begins earlier, give --skip NAME=STEPS."
            )

    def field(self, name: str, episode: int | None) -> Field:
        """One episode of an array, to be read later. `episode` is None if the file holds only one."""
        size, points = (
            math.prod(self.arrays[name].shape[self.time_axis + 1 :]),
            self.arrays.get(name + POINTS_SUFFIX),
        )
        return Field(size, partial(self._read_finite, name, episode), points.read if points else None)

    def read(self, name: str, episode: int | None) -> Snapshots:
        """Read one episode of an array as (steps, values), with NaN where a value is missing."""
        values = self.arrays[name].read(episode)[self.skip.get(name, 0) :][: self.steps(self.control)]
        if values.dtype.kind != "f":
            values = values.astype(np.float64)
        return missing_to_nan(values).reshape(len(values), -1)

    def _read_finite(self, name: str, episode: int | None) -> Snapshots:
        values = self.read(name, episode)
        if not np.isfinite(values).all():
            step = np.flatnonzero(~np.isfinite(values).all(axis=1))[0] + self.skip.get(name, 0)
            where = f"step {step}" if episode is None else f"episode {episode}, step {step}"
            raise InputError(
                f'{self.path}: "{name}" is not finite at {where}: it holds NaN, infinity or an overload '
                "value such as 9.9E37. Remove that episode."
            )
        return values


def array_episodes(path: Path, arrays: Mapping[str, Array], selection: DataSelection) -> list[Episode]:
    """Make the episodes of one file. Readings are read now, and controls and estimates on demand.

    Raises:
        InputError: A selected array is absent, or its shape does not match the control's.
    """
    controls = selection.controls or ("control",)
    probed = [name for name in map(field_of, selection.sensors) if name in arrays]
    layout = _find_layout(path, arrays, selection, controls, probed or ["sensors"])
    names = _field_names(layout, selection, [*controls, *probed])
    indices = range(arrays[controls[0]].shape[0]) if layout.time_axis else [None]
    first = {name: layout.field(name, indices[0]) for name in names}
    places = place_sensors(path, selection.sensors, sensor_names(path, arrays), first, selection.seed)
    period_s, origin = _period(path, arrays.get("period")), _origin(path, arrays.get("about"))
    episodes = []
    for index in indices:
        sources = {name: layout.read(name, index) for name in {name for name, _ in places.values()}}
        readings = np.column_stack([sources[name][:, at] for name, at in places.values()]).astype(np.float64)
        estimates = {name: layout.field(name, index) for name in names if name != "sensors"}
        commands = {name: estimates.pop(name) for name in controls}
        label = str(path) if index is None else f"{path}, episode {index}"
        episodes.append(Episode(path, label, tuple(places), readings, commands, estimates, period_s, origin))
    return episodes


def _find_layout(
    path: Path,
    arrays: Mapping[str, Array],
    selection: DataSelection,
    controls: tuple[str, ...],
    sources: list[str],
) -> ArrayLayout:
    """Check the arrays that readings and commands come from, and find their time axis."""
    if sources[0] not in arrays:
        raise InputError(
            f'{path}: has no array "sensors". {suggest("sensors", arrays)} Save it by that name, or say what '
            'to read, as in --sensors a,b or "pressure[3,17]" or "pressure[random 3]".'
        )
    for name in (*controls, *selection.skip):
        if name not in arrays:
            raise InputError(f'{path}: has no array "{name}". {suggest(name, arrays)}')
    if "sensors" in controls:
        raise InputError(f'{path}: "sensors" holds the readings. Name another array as the control.')
    needed = [*(["sensors"] if "sensors" in arrays else []), *sources, *controls]
    for name in needed:
        _check_block(path, name, arrays[name])
    axis = min(1, *(len(arrays[name].shape) - 2 for name in needed))
    layout = ArrayLayout(path, arrays, selection.skip, controls[0], axis)
    if layout.steps(controls[0]) < 1:
        raise InputError(f'{path}: --skip leaves no step of "{controls[0]}". Skip fewer.')
    for name in needed:
        layout.require(name)
    return layout


def _check_block(path: Path, name: str, array: Array) -> None:
    """Raise InputError unless the array is one block of real numbers, with axes for time and channel."""
    if array.dtype.hasobject:
        raise InputError(
            f'{path}: "{name}" is ragged: it holds Python objects, not one block of numbers. '
            "Save episodes of unequal length in one file each."
        )
    max_axes = 3 if name == "sensors" else math.inf
    if not 2 <= len(array.shape) <= max_axes or 0 in array.shape or array.dtype.kind not in NUMERIC:
        raise InputError(
            f'{path}: "{name}" is {array.dtype} of shape {array.shape}. '
            "Save real numbers shaped (time, channel) or (episode, time, channel)."
        )


def _field_names(layout: ArrayLayout, selection: DataSelection, needed: list[str]) -> list[str]:
    """Name the arrays that fit the layout. One meant as an estimate that does not fit is refused."""
    names = [
        name for name in layout.arrays if name not in METADATA_NAMES and not name.endswith(POINTS_SUFFIX)
    ]
    for name in names:
        array = layout.arrays[name]
        looks_like_field = (
            layout.time_axis
            and len(array.shape) == 3
            and array.dtype.kind in NUMERIC
            and 0 not in array.shape
        )
        required = looks_like_field if selection.estimates is None else name in selection.estimates
        if required:
            layout.require(name)
    return [name for name in names if layout.fits(name)]


def _period(path: Path, stored: Array | None) -> float | None:
    if stored is None:
        return None
    if (
        math.prod(stored.shape) != 1
        or stored.dtype.kind not in "fiu"
        or not 0 < stored.read().item() < np.inf
    ):
        raise InputError(f'{path}: "period" is not one positive number. Give the seconds between rows.')
    return float(f"{stored.read().item():.7g}")


def _origin(path: Path, stored: Array | None) -> dict[str, Any]:
    """Read what `generate` stored about the episode, and refuse a newer format."""
    if stored is None:
        return {}
    with translate_read_errors(path, "demonstrations", 'Leave out "about", which is for `generate` to write'):
        about = dict(json.loads(stored.read().item()))
        newer = about.pop("format") > FORMAT
    if newer:
        raise InputError(f"{path}: was written by a newer shred-edge. Upgrade shred-edge.")
    return about

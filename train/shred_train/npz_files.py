"""Demonstrations as NPZ files, read one episode of one array at a time. `docs/formats.md` has the keys."""

import json
import math
import shutil
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np
from numpy.typing import NDArray

from shred_bridge.errors import InputError, suggest
from shred_train.episode import Episode, Field, Snapshots

FORMAT = 1
POINTS = "_points"
NOT_FIELDS = ("sensors", "sensor_names", "period", "about")
HEADERS = {1: np.lib.format.read_array_header_1_0, 2: np.lib.format.read_array_header_2_0}


def write_episode(
    path: Path,
    arrays: Mapping[str, Snapshots],
    *,
    sensors: Sequence[str],
    period_s: float,
    points: Mapping[str, Snapshots],
    origin: Mapping[str, Any],
) -> None:
    """arrays: `sensors`, `control` and any fields to estimate, each (steps, values)."""
    contents: dict[str, Any] = {
        **{name: np.asarray(array, np.float32) for name, array in arrays.items()},
        **{name + POINTS: np.asarray(array, np.float32) for name, array in points.items()},
        "sensors": arrays["sensors"],
        "sensor_names": np.array(sensors),
        "period": period_s,
        "about": json.dumps({"format": FORMAT, **origin}),
    }
    np.savez(path, **contents)


def read_npz(path: Path) -> list[Episode]:
    with _reading(path), zipfile.ZipFile(path) as archive:
        arrays = {
            name[:-4]: Stored(path, archive, name) for name in archive.namelist() if name.endswith(".npy")
        }
    for name in ("sensors", "control"):
        if name not in arrays:
            raise InputError(f'{path}: has no array "{name}". {suggest(name, arrays)} Save it by that name.')
    layout = _layout(path, arrays["sensors"], arrays["control"])
    fields = {
        name: array
        for name, array in arrays.items()
        if name not in NOT_FIELDS and not name.endswith(POINTS) and _is_field(array, layout)
    }
    sensors = _sensor_names(path, arrays.get("sensor_names"), arrays["sensors"].shape[-1])
    period_s, origin = _period(path, arrays.get("period")), _origin(path, arrays.get("about"))
    episodes = []
    for index in range(layout[0]) if len(layout) == 2 else [None]:
        estimates = {
            name: Field(
                array.shape[-1],
                partial(array.finite, index),
                arrays[name + POINTS].read if name + POINTS in arrays else None,
            )
            for name, array in fields.items()
        }
        label = str(path) if index is None else f"{path}, episode {index}"
        readings = arrays["sensors"].read(index).astype(np.float64)
        controls = {"control": estimates.pop("control")}
        episodes.append(Episode(path, label, sensors, readings, controls, estimates, period_s, origin))
    return episodes


class Stored:
    """One array of an NPZ file, of which only the header has been read."""

    def __init__(self, path: Path, archive: zipfile.ZipFile, member: str) -> None:
        self.path, self.name, self._member = path, member[:-4], member
        with archive.open(member) as file:
            self.shape, self._fortran, self.dtype = HEADERS[np.lib.format.read_magic(file)[0]](file)
            self._header_bytes = file.tell()
        self._unpacked: IO[bytes] | None = None

    def read(self, episode: int | None = None) -> NDArray[Any]:
        with _reading(self.path):
            if episode is None:
                with np.load(self.path) as archive:
                    return np.asarray(archive[self.name])
            order: Literal["C", "F"] = "F" if self._fortran else "C"
            whole = np.memmap(self._unpack(), self.dtype, "r", self._header_bytes, self.shape, order)
            return np.array(whole[episode])

    def finite(self, episode: int | None) -> Snapshots:
        values = self.read(episode)
        if not np.isfinite(values).all():
            step = np.flatnonzero(~np.isfinite(values).all(axis=1))[0]
            where = f"step {step}" if episode is None else f"episode {episode}, step {step}"
            raise InputError(f'{self.path}: "{self.name}" is not finite at {where}. Remove that episode.')
        return values if values.dtype.kind == "f" else values.astype(np.float64)

    def _unpack(self) -> IO[bytes]:
        """A zip member cannot be read from its middle, so an array of many episodes is unpacked once."""
        if self._unpacked is None:
            self._unpacked = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as this array)
            weakref.finalize(self, self._unpacked.close)
            with zipfile.ZipFile(self.path) as archive, archive.open(self._member) as file:
                shutil.copyfileobj(file, self._unpacked)
            self._unpacked.flush()
        return self._unpacked


def _layout(path: Path, sensors: Stored, control: Stored) -> tuple[int, ...]:
    for array in (sensors, control):
        if array.dtype.hasobject:
            raise InputError(
                f'{path}: "{array.name}" is ragged: it holds Python objects, not one block of numbers. '
                "Save episodes of unequal length in one file each."
            )
        if len(array.shape) not in (2, 3) or 0 in array.shape or array.dtype.kind not in "fiub":
            raise InputError(
                f'{path}: "{array.name}" is {array.dtype} of shape {array.shape}. '
                "Save real numbers shaped (time, channel) or (episode, time, channel)."
            )
    if sensors.shape[:-1] != control.shape[:-1]:
        raise InputError(
            f'{path}: is ragged: "sensors" has shape {sensors.shape} and "control" has {control.shape}. '
            "Give both the same episodes and steps."
        )
    return sensors.shape[:-1]


def _is_field(array: Stored, layout: tuple[int, ...]) -> bool:
    numeric = array.dtype.kind in "fiub" and 0 not in array.shape
    if numeric and len(array.shape) == 3 == len(layout) + 1 and array.shape[:-1] != layout:
        raise InputError(
            f'{array.path}: is ragged: "{array.name}" has shape {array.shape}, where "sensors" has '
            f"{layout[0]} episodes of {layout[1]} steps. Make them agree, or leave that array out."
        )
    return numeric and array.shape[:-1] == layout


def _sensor_names(path: Path, stored: Stored | None, count: int) -> tuple[str, ...]:
    if stored is None:
        return tuple(f"s{index}" for index in range(count))
    names = tuple(stored.read().astype(str).ravel().tolist())
    if not len(names) == len(set(names)) == count:
        raise InputError(f'{path}: "sensor_names" does not name {count} sensors. Give each its own name.')
    return names


def _period(path: Path, stored: Stored | None) -> float | None:
    if stored is None:
        return None
    if (
        math.prod(stored.shape) != 1
        or stored.dtype.kind not in "fiu"
        or not 0 < stored.read().item() < np.inf
    ):
        raise InputError(f'{path}: "period" is not one positive number. Give the seconds between rows.')
    return float(f"{stored.read().item():.7g}")


def _origin(path: Path, stored: Stored | None) -> dict[str, Any]:
    if stored is None:
        return {}
    with _reading(path):
        about = dict(json.loads(stored.read().item()))
        newer = about.pop("format") > FORMAT
    if newer:
        raise InputError(f"{path}: was written by a newer shred-edge. Upgrade shred-edge.")
    return about


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: cannot be read as NPZ ({error}). Save it with numpy.savez.") from error

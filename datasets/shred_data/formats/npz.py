"""NumPy's NPZ files: reading them one episode at a time, and writing the episodes of `generate`."""

import json
import math
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np
from numpy.typing import NDArray

from shred_common.atomic import new_file
from shred_common.errors import InputError
from shred_data.episode import Snapshots
from shred_data.formats.errors import translate_read_errors
from shred_data.named_arrays import FORMAT, POINTS_SUFFIX, Array

HEADER_READERS = {1: np.lib.format.read_array_header_1_0, 2: np.lib.format.read_array_header_2_0}
MAX_BYTES = 256 << 30  # of one array
MAX_EPISODE_BYTES = 8 << 30  # of one array

_read_errors = partial(translate_read_errors, kind="NPZ", fix="Save it with numpy.savez")


def write_episode(
    path: Path,
    arrays: Mapping[str, Snapshots],
    *,
    sensors: Sequence[str],
    period_s: float,
    points: Mapping[str, Snapshots],
    origin: Mapping[str, Any],
) -> None:
    """Write one episode, atomically. All but the readings are stored as float32.

    Args:
        path: The file to create or replace.
        arrays: `sensors`, `control` and any fields to estimate, each (steps, values).
        sensors: The names of the columns of `arrays["sensors"]`.
        period_s: The time between steps.
        points: The coordinates of a field's values, (points, dimensions), for the fields that have them.
        origin: How the episode was made. It is stored as JSON, and read back as `Episode.origin`.
    """
    contents: dict[str, Any] = {
        **{name: np.asarray(array, np.float32) for name, array in arrays.items()},
        **{name + POINTS_SUFFIX: np.asarray(array, np.float32) for name, array in points.items()},
        "sensors": arrays["sensors"],
        "sensor_names": np.array(sensors),
        "period": period_s,
        "about": json.dumps({"format": FORMAT, **origin}),
    }
    with new_file(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **contents)


def open_npz(path: Path, wanted: Sequence[str] = ()) -> dict[str, Array]:
    """Return the arrays by name, having read only their headers."""
    with _read_errors(path), zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        return {name[:-4]: NpzArray(path, archive, name) for name in members}


class NpzArray:
    """One array of an NPZ file, of which only the header has been read."""

    def __init__(self, path: Path, archive: zipfile.ZipFile, member: str) -> None:
        self.path, self.name, self._member = path, member[:-4], member
        with archive.open(member) as file:
            self.shape, self._fortran, self.dtype = HEADER_READERS[np.lib.format.read_magic(file)[0]](file)
            self._header_bytes = file.tell()
        self._unpacked: IO[bytes] | None = None
        if archive.getinfo(member).file_size > MAX_BYTES:
            raise InputError(f'{path}: "{self.name}" is over {MAX_BYTES >> 30} GB. Split it by episode.')

    def read(self, episode: int | None = None) -> NDArray[Any]:
        if math.prod(self.shape[episode is not None :]) * self.dtype.itemsize > MAX_EPISODE_BYTES:
            raise InputError(
                f'{self.path}: an episode of "{self.name}" is over {MAX_EPISODE_BYTES >> 30} GB. Split it.'
            )
        with _read_errors(self.path):
            if episode is None:
                with np.load(self.path) as archive:
                    return np.asarray(archive[self.name])
            order: Literal["C", "F"] = "F" if self._fortran else "C"
            whole = np.memmap(self._unpack(), self.dtype, "r", self._header_bytes, self.shape, order)
            return np.array(whole[episode])

    def _unpack(self) -> IO[bytes]:
        """Unpack the array to a temporary file, once, since a zip member cannot be read from its middle."""
        if self._unpacked is None:
            self._unpacked = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as this array)
            weakref.finalize(self, self._unpacked.close)
            with zipfile.ZipFile(self.path) as archive, archive.open(self._member) as file:
                shutil.copyfileobj(file, self._unpacked)
            self._unpacked.flush()
        return self._unpacked

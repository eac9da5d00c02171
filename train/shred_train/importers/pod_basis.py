"""The POD basis of an imported model: read from the user's file, or rebuilt from the data."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shred_common.arrays import Float64
from shred_common.errors import InputError
from shred_data.episode import Episode, Snapshots
from shred_data.formats.errors import translate_read_errors
from shred_data.formats.npz import open_npz
from shred_data.named_arrays import NUMERIC
from shred_data.pod import PodFit

MIN_SCALE = 10 * np.finfo(np.float64).eps  # scikit-learn's scalers divide by 1 where a scale is below this


@dataclass(frozen=True)
class Basis:
    """A field's basis: values = (coefficients @ modes) × std + mean. A part that is None is left out."""

    modes: Float64 | None = None  # (rank, size), orthonormal rows
    mean: Float64 | None = None
    std: Float64 | None = None

    def standardised(self, values: Snapshots) -> Float64:
        centred = values.astype(np.float64) - (0 if self.mean is None else self.mean)
        return centred if self.std is None else centred / self.std

    def encode(self, values: Snapshots) -> Float64:
        values = self.standardised(values)
        return values if self.modes is None else values @ self.modes.T


@dataclass(frozen=True)
class SavedBasis:
    """The arrays of the file given as --basis. `docs/guides/importing.md` lists its keys, all optional."""

    path: Path | None = None
    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)

    @classmethod
    def load(cls, path: Path, first: Episode) -> "SavedBasis":
        """Read the file, and refuse any key that fits no field of the episode `first`."""
        if path.suffix.lower() == ".npy":
            with translate_read_errors(path, "a NumPy array", "Save it with numpy.save"):
                return cls(path, {f"{next(iter(first.controls))}_modes": np.array(np.load(path, "r"))})
        saved = cls(path, {name: array.read() for name, array in open_npz(path).items()})
        known = {"outputs", "min", "max", "sensors_min", "sensors_max", "pyshred"}
        for name in first.fields:
            known |= {f"{name}_mean", f"{name}_std", f"{name}_modes", *saved._component_keys(name)}
        if unknown := sorted(saved.arrays.keys() - known):
            raise InputError(
                f'{path}: has "{unknown[0]}", which is no key of a basis file. They are like NAME_modes, '
                f"where NAME is one of: {', '.join(first.fields)}."
            )
        return saved

    def words(self, key: str) -> list[str]:
        """Return the strings under this key, or none if it is absent."""
        return [str(word) for word in np.ravel(self.arrays.get(key, []))]

    def range(self, prefix: str, size: int) -> tuple[Float64, Float64] | None:
        """Return the minimum and range from the keys `prefix`min and `prefix`max, if the file has them."""
        low, high = (self._vector(f"{prefix}{end}", size) for end in ("min", "max"))
        if low is None and high is None:
            return None
        if low is None or high is None or (high < low).any():
            raise InputError(f'{self.path}: needs both "{prefix}min" and a "{prefix}max" that is no lower.')
        return low, safe_scale(high - low)

    def basis(self, name: str, size: int) -> Basis | None:
        """Return the basis of the field with this name and size, if the file has one."""
        keys = self._component_keys(name) or [f"{name}_modes"]
        if keys[0] not in self.arrays:
            return None
        modes = interleaved([self._modes(key, size / len(keys)) for key in keys])
        return Basis(modes, self._vector(f"{name}_mean", size), self._vector(f"{name}_std", size))

    def _component_keys(self, name: str) -> list[str]:
        return list(takewhile(self.arrays.__contains__, (f"{name}_{index}_modes" for index in count())))

    def _modes(self, key: str, size: float) -> Float64:
        modes = self._numbers(key)
        if modes.ndim != 2 or size not in modes.shape:
            raise InputError(f'{self.path}: "{key}" has shape {modes.shape}. The data need (rank, {size:g}).')
        modes = modes if modes.shape[1] == size else modes.T
        if len(modes) > size or not np.allclose(modes @ modes.T, np.eye(len(modes)), atol=1e-3):
            raise InputError(f'{self.path}: the modes in "{key}" are not orthonormal. Save the SVD\'s own.')
        return modes

    def _vector(self, key: str, size: int) -> Float64 | None:
        if key in self.arrays and self.arrays[key].size != size:
            raise InputError(
                f'{self.path}: "{key}" has {self.arrays[key].size} values. The model needs {size}.'
            )
        return self._numbers(key).ravel() if key in self.arrays else None

    def _numbers(self, key: str) -> Float64:
        if self.arrays[key].dtype.kind not in NUMERIC or not np.isfinite(self.arrays[key]).all():
            raise InputError(f'{self.path}: "{key}" is not all finite real numbers. Save it again.')
        return self.arrays[key].astype(np.float64)


def rebuild(episodes: Sequence[Episode], name: str, rank: int, components: int, standardise: bool) -> Basis:
    """Recompute a field's POD basis as the original code did.

    shred-c takes the POD of each component as it is. PySHRED first standardises each value: `standardise`.
    """
    basis = Basis(None, *_moments(episodes, name)) if standardise else Basis()
    size, each = episodes[0].fields[name].size // components, rank // components
    fits = [PodFit(size, each) for _ in range(components)]
    for episode in episodes:
        values = basis.standardised(episode.fields[name].load())
        for index, fit in enumerate(fits):
            fit.add(values[:, index::components])
    parts = [fit.finish(energy=1).modes.astype(np.float64) for fit in fits]
    # The data may span fewer directions than the network has outputs for. The rest then stand for nothing.
    modes = interleaved([np.pad(part, [(0, each - len(part)), (0, 0)]) for part in parts])
    return Basis(modes, basis.mean, basis.std)


def interleaved(components: Sequence[Float64]) -> Float64:
    """Combine each component's modes into modes of the whole field, whose components are interleaved."""
    return np.concatenate(list(map(np.kron, components, np.eye(len(components)))))


def safe_scale(values: Float64) -> Float64:
    """Replace scales that are practically zero by 1, so that they can be divided by."""
    return np.where(values < MIN_SCALE, 1.0, values)


def _moments(episodes: Sequence[Episode], name: str) -> tuple[Float64, Float64]:
    """Compute the mean and standard deviation of each of a field's values, one episode at a time."""
    first = episodes[0].fields[name].load()[0].astype(np.float64)  # sums about it lose no digits
    rows, sums = 0, np.zeros((2, len(first)))
    for episode in episodes:
        values = episode.fields[name].load() - first
        rows, sums = rows + len(values), sums + np.stack([values.sum(axis=0), np.square(values).sum(axis=0)])
    mean, square = sums / rows
    return first + mean, safe_scale(np.sqrt(np.maximum(square - mean**2, 0)))

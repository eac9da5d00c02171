"""MATLAB files: up to version 7 through SciPy, and version 7.3, which is HDF5, through h5py."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy.io import loadmat, whosmat
from scipy.io.matlab import MatlabOpaque, MatReadError

from shred_common.errors import InputError
from shred_data.formats.errors import translate_read_errors
from shred_data.formats.simulink import read_structures
from shred_data.named_arrays import NUMERIC, Array
from shred_data.tables.table import LogTable, check_size

OBJECTS_MESSAGE = (
    "holds a MATLAB table, timetable or other object, which only MATLAB can read. Use writetable, or save "
    "table2struct(T, 'ToScalar', true), with times as seconds. In Simulink, choose the format Array or "
    "Structure With Time."
)
_read_errors = partial(
    translate_read_errors, kind="a MATLAB file", fix="Save it again with `save`", errors=(MatReadError,)
)


@dataclass(frozen=True)
class MemoryArray:
    """A variable that has been read whole, as SciPy reads every variable."""

    values: NDArray[Any]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def read(self, episode: int | None = None) -> NDArray[Any]:
        values = self.values.reshape(self.shape)
        return values if episode is None else np.asarray(values[episode])


@dataclass(frozen=True)
class Hdf5Array:
    """A variable of a version 7.3 file, which stays on disk. MATLAB stores its axes in reverse."""

    path: Path
    key: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def read(self, episode: int | None = None) -> NDArray[Any]:
        shape = self.shape if episode is None else self.shape[1:]
        check_size(str(self.path), math.prod(shape))
        with _read_errors(self.path), h5py.File(self.path) as file:
            return np.asarray(file[self.key][... if episode is None else (..., episode)].T.reshape(shape))


def open_matlab(path: Path, wanted: Sequence[str]) -> list[LogTable] | dict[str, Array]:
    """Return the variables by name, or the logs in Simulink's structures if those are what is wanted.

    A struct's fields go by their own names, or by STRUCT.FIELD where two would clash.
    """
    with _read_errors(path):
        variables = dict(_from_hdf5(path) if h5py.is_hdf5(path) else _from_version_5(path))
    found = {name: array for name, array in variables.items() if array is not None}
    if len(found) < len(variables) and not any(math.prod(array.shape) > 1 for array in found.values()):
        raise InputError(f"{path}: {OBJECTS_MESSAGE}")
    short = [name.rpartition(".")[2] for name in found]
    named = {
        last if short.count(last) == 1 else name: array
        for last, (name, array) in zip(short, found.items(), strict=True)
    }
    is_plain = "sensors" in named or (wanted and all(name.partition("[")[0] in named for name in wanted))
    if not is_plain and (structures := read_structures(path, found, wanted)):
        return structures
    axes = max((len(array.shape) for array in named.values()), default=0)
    return {
        name: replace(array, shape=_intended_shape(name, array.shape, axes)) for name, array in named.items()
    }


def _intended_shape(name: str, shape: tuple[int, ...], axes: int) -> tuple[int, ...]:
    """Undo MATLAB's habits of storing a vector as a matrix, and of dropping a last axis of length one."""
    if name in ("sensors", "control"):
        return (*shape, 1) if len(shape) == 2 and axes == 3 else shape
    return (math.prod(shape),) if len(shape) == 2 and 1 in shape else shape


def _from_version_5(path: Path) -> Iterator[tuple[str, MemoryArray | None]]:
    try:
        listed = whosmat(path)
    except TypeError:  # SciPy cannot list an object
        listed = []
    check_size(str(path), sum(math.prod(shape) for _, shape, _ in listed))
    for name, value in loadmat(path).items():
        if not name.startswith("__"):
            yield from _flatten(name, value)


def _flatten(name: str, value: Any) -> Iterator[tuple[str, MemoryArray | None]]:
    """Yield a variable, or each field of a struct. None stands for an object that only MATLAB can read."""
    if isinstance(value, MatlabOpaque):
        yield name, None
    elif not isinstance(value, np.ndarray):
        return
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _flatten(f"{name}.{field}", value.flat[0][field])
    elif value.dtype.names and name.endswith(".signals"):
        for number, signal in enumerate(value.flat, 1):
            for field in value.dtype.names:
                yield from _flatten(f"{name}({number}).{field}", signal[field])
    elif value.dtype.kind in NUMERIC:
        yield name, MemoryArray(value, value.shape, value.dtype)
    elif value.dtype.kind == "U" or (value.dtype.kind == "O" and all(map(_is_string, value.flat))):
        yield name, _string_array([str(np.asarray(string).item()) for string in value.flat])


def _is_string(cell: Any) -> bool:
    return isinstance(cell, np.ndarray) and cell.dtype.kind == "U" and cell.size == 1


def _string_array(strings: list[str]) -> MemoryArray:
    values = np.array([string.rstrip() for string in strings], str)
    return MemoryArray(values, values.shape, values.dtype)


def _from_hdf5(path: Path) -> Iterator[tuple[str, Hdf5Array | MemoryArray | None]]:
    """Yield each variable, or None for an object. Data that lie in other files are ignored."""
    with h5py.File(path) as file:
        keys: list[str] = []
        file.visit(keys.append)  # which follows no link to another file
        for key in keys:
            node, name = file[key], key.replace("/", ".")
            if key.startswith("#") or not isinstance(node, h5py.Dataset) or node.external or node.is_virtual:
                continue
            parent, _, field = name.rpartition(".")
            if "MATLAB_object_decode" in node.attrs:
                yield name, None
            elif name.endswith("sensor_names") and node.dtype.kind == "O":
                yield name, _string_array([_hdf5_text(file[cell]) for cell in node[()].flat])
            elif parent.endswith(".signals") and h5py.check_ref_dtype(
                node.dtype
            ):  # a field of a struct array
                for number, cell in enumerate(node[()].flat, 1):
                    yield from _hdf5_variable(path, f"{parent}({number}).{field}", file[cell])
            else:
                yield from _hdf5_variable(path, name, node)


def _hdf5_variable(path: Path, name: str, node: Any) -> Iterator[tuple[str, Hdf5Array | MemoryArray]]:
    """Yield an array of numbers or a signal's label, and nothing for any other node."""
    if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual or "MATLAB_empty" in node.attrs:
        return
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        if name.endswith(".label"):
            yield name, _string_array([_hdf5_text(node)])
    elif node.dtype.kind in NUMERIC:
        yield name, Hdf5Array(path, node.name, node.shape[::-1], node.dtype)


def _hdf5_text(node: Any) -> str:
    return "".join(map(chr, node[()].flat))

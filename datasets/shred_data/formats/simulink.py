"""Simulink's "Structure" and "Structure With Time", as Scope and To Workspace blocks save them."""

import math
import re
from collections.abc import Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from shred_data.named_arrays import NUMERIC, Array
from shred_data.tables.table import LogTable
from shred_data.tables.topics import join_topics
from shred_data.tables.typed_source import Column, TypedSource

_VALUES = re.compile(r"(?P<structure>.+)\.signals(?:\((?P<number>\d+)\))?\.values")


def read_structures(path: Path, variables: Mapping[str, Array], wanted: Sequence[str]) -> list[LogTable]:
    """Make logs of the structures that hold the wanted signals. Empty if there is no structure.

    A signal goes by its label. With none, it is STRUCTURE, or STRUCTURE.1 and so on if there are several.

    Args:
        path: The file.
        variables: Its arrays by their whole names, such as `ScopeData.signals(2).values`.
        wanted: The names that the user asked for.
    """
    structures: dict[str, list[Column]] = {}
    for key, values in variables.items():
        if (match := _VALUES.fullmatch(key)) and values.dtype.kind in NUMERIC and 0 not in values.shape:
            label = variables.get(key.removesuffix("values") + "label")
            name = "".join(label.read().astype(str).flat).strip("<> ") if label else ""
            unnamed = ".".join(filter(None, [match["structure"].rpartition(".")[2], match["number"]]))
            structures.setdefault(match["structure"], []).extend(_columns(name or unnamed, values))
    if not structures:
        return []
    times = {name: variables.get(f"{name}.time") for name in structures}
    for name, values in variables.items():  # those that To Workspace saved as plain arrays
        if "." not in name and name in wanted and len(values.shape) == 2 and 0 not in values.shape:
            structures[name] = _columns(name, values)
    tables = {}
    for name, columns in structures.items():
        clocks = [each for each in (times.get(name), variables.get("tout")) if each]
        time = [_columns("time", each)[0] for each in clocks if math.prod(each.shape) == columns[0].rows]
        tables[name] = TypedSource.table(f"{path}, {name}", [*time[:1], *columns], "s" if time else None)
    whole = [table for table in tables.values() if all(map(table.has, wanted))]
    return whole or list((join_topics(str(path), tables, wanted) or tables).values())


def _columns(name: str, values: Array) -> list[Column]:
    """A signal's columns. Time is the first axis of a vector signal, and the last of a matrix signal."""
    is_last = len(values.shape) > 2 or values.shape[0] == 1
    rows = values.shape[-1 if is_last else 0]

    @cache
    def table() -> NDArray[Any]:
        return (values.read().T if is_last else values.read()).reshape(rows, -1)

    def column(index: int) -> NDArray[Any]:
        return table()[:, index]

    width = math.prod(values.shape) // rows
    names = [f"{name}[{index}]" for index in range(width)] if width > 1 else [name]
    return [Column(each, rows, partial(column, index), values.dtype.kind) for index, each in enumerate(names)]

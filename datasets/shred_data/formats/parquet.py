"""Parquet files, through pyarrow. Only the columns that are asked for are read."""

from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
from numpy.typing import NDArray
from pyarrow import parquet, types

from shred_data.formats.errors import translate_read_errors
from shred_data.tables.table import LogTable, check_size
from shred_data.tables.typed_source import Column, TypedSource

_read_errors = partial(
    translate_read_errors, kind="Parquet", fix="Save it again", errors=(pyarrow.ArrowException,)
)


def open_parquet(path: Path, wanted: Sequence[str]) -> list[LogTable]:
    """Open a Parquet file as one log, having read only its schema."""
    with _read_errors(path):
        metadata = parquet.read_metadata(path)
        schema = metadata.schema.to_arrow_schema()
    check_size(str(path), metadata.num_rows)
    columns = [
        Column(field.name, metadata.num_rows, cache(partial(_load, path, field.name)), _kind(field.type))
        for field in schema
    ]
    return [TypedSource.table(path, columns)]


def _kind(kind: Any) -> str:
    """The NumPy `dtype.kind` that stands for an Arrow type: a time, a number, or else text."""
    if types.is_timestamp(kind) or types.is_duration(kind):
        return "M"
    return "f" if types.is_floating(kind) or types.is_integer(kind) else "O"


def _load(path: Path, name: str) -> NDArray[Any]:
    with _read_errors(path), parquet.ParquetFile(path) as file:
        return np.asarray(file.read([name]).column(0).to_numpy())

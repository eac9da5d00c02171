"""Parquet files, through pyarrow. Only the columns that are asked for are read."""

from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
from numpy.typing import NDArray
from pyarrow import parquet, types

from shred_data.formats.errors import reading
from shred_data.tables.table import LogTable
from shred_data.tables.text_source import check_size
from shred_data.tables.typed_source import Column, TypedSource

_reading = partial(reading, kind="Parquet", fix="Save it again", errors=(pyarrow.ArrowException,))


def open_parquet(path: Path) -> LogTable:
    with _reading(path):
        metadata = parquet.read_metadata(path)
        schema = metadata.schema.to_arrow_schema()
    check_size(str(path), metadata.num_rows)
    loaders = (cache(partial(_load, path, field.name)) for field in schema)
    fields = zip(schema, loaders, strict=True)
    return TypedSource.table(
        path, [Column(f.name, metadata.num_rows, load, _kind(f.type)) for f, load in fields]
    )


def _kind(kind: Any) -> str:
    if types.is_timestamp(kind) or types.is_duration(kind):
        return "M"
    return "f" if types.is_floating(kind) or types.is_integer(kind) else "O"


def _load(path: Path, name: str) -> NDArray[Any]:
    with _reading(path), parquet.ParquetFile(path) as file:
        return np.asarray(file.read([name]).column(0).to_numpy())

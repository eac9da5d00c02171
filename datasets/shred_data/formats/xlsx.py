"""Excel workbooks, through openpyxl. Each sheet is read by the same rules as a CSV file."""

import logging
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import datetime, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

from openpyxl import load_workbook
from openpyxl.utils.exceptions import InvalidFileException

from shred_common.errors import InputError
from shred_data.formats.errors import translate_read_errors
from shred_data.tables.header import COMMENT, HEAD_ROWS, Row, find_header
from shred_data.tables.table import LogTable
from shred_data.tables.text_source import TextSource

MAX_UNPACKED_BYTES = 2 << 30

log = logging.getLogger(__name__)


def open_xlsx(path: Path, wanted: Sequence[str]) -> list[LogTable]:
    """Open each sheet that has a `wanted` column as a log, or else the first sheet that is not empty."""
    with _open_workbook(path) as workbook:
        tables = [
            _sheet_table(path, sheet, wanted, len(workbook.worksheets) > 1) for sheet in workbook.worksheets
        ]
    if not (tables := [table for table in tables if table.names]):
        raise InputError(f"{path}: is empty. It needs a row of column names, then a row for each step.")
    logs = [table for table in tables if any(map(table.has, wanted))] or tables[:1]
    for table in tables:
        if not any(table is each for each in logs):
            log.info("%s: has none of the columns, and is left out.", table.label)
    return logs


def _sheet_table(path: Path, sheet: Any, wanted: Sequence[str], name_sheet: bool) -> LogTable:
    def rows() -> Iterator[Row]:
        with _open_workbook(path) as workbook:
            yield from _rows(workbook[sheet.title], len(header.names))

    head = list(islice(_rows(sheet, 0), HEAD_ROWS))
    comment_rows = [
        Row(row.line, [COMMENT.sub("", row.cells[0], 1), *row.cells[1:]]) for row in head if row.is_comment
    ]
    width = max((row.width for row in head), default=0)
    head = [Row(row.line, _padded(row.cells, width)) for row in head]
    header = find_header(head, comment_rows, wanted)
    label = f'{path}, sheet "{sheet.title}"' if name_sheet else str(path)
    return LogTable(TextSource(label, "row", header, head, rows))


def _rows(sheet: Any, width: int) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state them wrongly, which would hide rows
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        yield Row(number, _padded(list(map(_cell_text, values)), width))


def _padded(cells: list[str], width: int) -> list[str]:
    return cells + [""] * (width - len(cells))


def _cell_text(value: object) -> str:
    """A cell's value as a CSV file would hold it, with no digit lost."""
    if isinstance(value, float):
        return f"{value:.16e}"  # a form in which the point cannot be taken for a mark of thousands
    if isinstance(value, timedelta):
        value = datetime.min + abs(value)
    if isinstance(value, datetime | time):
        return value.isoformat()
    return "" if value is None else str(value)


@contextmanager
def _open_workbook(path: Path) -> Iterator[Any]:
    with translate_read_errors(
        path, "an Excel workbook", "Save it again as xlsx", (InvalidFileException, SyntaxError)
    ):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{path}: unpacks to {size >> 20} MB, and a workbook may to {MAX_UNPACKED_BYTES >> 20}. "
                "Save it as CSV."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which play no part here
            workbook = load_workbook(path, read_only=True, data_only=True)
        with closing(workbook):
            yield workbook

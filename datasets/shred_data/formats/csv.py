"""CSV and other delimited text. The encoding, the separator and the header are found from the content."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import TextIO

from shred_common.errors import InputError
from shred_common.text_files import code_page, open_text
from shred_data.tables.header import COMMENT, HEAD_ROWS, Row, find_header, is_value
from shred_data.tables.numbers import is_text
from shred_data.tables.text_source import TextSource

SPACES = " "
SEPARATORS = (";", "\t", "|", ",", SPACES)  # the earlier one wins a tie
MAX_BYTES = 4 << 30
MAX_LINE_CHARACTERS = 16 << 20
HEAD_CHARACTERS = 1 << 18
MAX_QUOTED_LINES = 20
BINARY_SIGNATURES = {
    b"PK\x03\x04": "a zip archive, as xlsx, ods and NPZ files are",
    b"\xd0\xcf\x11\xe0": "an Excel 97 workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy array with no names",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"MATLAB 7.3 MAT": "a MATLAB file",
    b"PAR1\x15": "a Parquet file",
    b"ULog\x01\x12\x35": "a PX4 log, which ulog2csv converts",
    b"#ROSBAG V": "a ROS bag",
    b"TDSm": "a LabVIEW TDMS file",
}
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*$')
_SPACED_CELL = re.compile(r'"([^"]*)"|(\w\S* [(\[][^\s\d]+[)\]]|\S+)')  # a unit stays with its name


Line = tuple[int, str]  # its number, counted from 1, and its text


@dataclass(frozen=True)
class TextFile:
    """A text log's lines, which every reader of text starts from."""

    path: Path
    wanted: Sequence[str]  # the names that the user asked for
    lines: Callable[[], Iterator[Line]]  # from the top of the file

    @classmethod
    def open(cls, path: Path, wanted: Sequence[str]) -> "TextFile":
        """Check the file, and find its encoding. The `wanted` names show which code page it is in."""
        _check_file(path)
        return cls(path, wanted, partial(_read_lines, path, code_page(path, wanted)))

    @cached_property
    def head(self) -> list[Line]:
        """The first lines: enough to find the separator and the header."""
        head, rows, characters = [], 0, 0
        for line, text in self.lines():
            head.append((line, text))
            rows, characters = rows + (not COMMENT.match(text)), characters + len(text)
            if rows >= HEAD_ROWS or (characters > HEAD_CHARACTERS and (rows >= 4 or line > 20 * HEAD_ROWS)):
                break
        return head

    @cached_property
    def separator(self) -> str:
        return _find_separator([text for _, text in self.head if not COMMENT.match(text)])

    @cached_property
    def head_rows(self) -> list[Row]:
        return [Row(line, _split_cells(text, self.separator)) for line, text in self.head]

    def rows(self) -> Iterator[Row]:
        for line, text in self.lines():
            yield Row(line, _split_cells(text, self.separator), complete=text.endswith("\n"))


def delimited_source(file: TextFile) -> TextSource:
    """Read the file as a plain table. The wanted names show which row is its header."""
    comment_rows = [row for line, text in file.head for row in _comment_as_rows(line, text)]
    header = find_header(file.head_rows, comment_rows, file.wanted)
    if not header.names:
        raise InputError(f"{file.path}: is empty. It needs a row of column names, then a row for each step.")
    marks = frozenset(".," if file.separator == ";" else ".")
    return TextSource(str(file.path), "line", header, file.head_rows, file.rows, marks)


def _check_file(path: Path) -> None:
    """Refuse a file that is too large, or that starts as a binary format does."""
    with open_text(path) as file:
        start = file.buffer.read(16)
    if (size := path.stat().st_size) > MAX_BYTES:
        raise InputError(f"{path}: has {size >> 20} MB, and a log may have {MAX_BYTES >> 20}. Split it.")
    for magic, kind in BINARY_SIGNATURES.items():
        if start.startswith(magic):
            raise InputError(
                f"{path}: is not CSV text, but {kind}. "
                "Save it as CSV, or as a file whose name ends in .xlsx, .mat, .parquet or .npz to match."
            )


def _read_lines(path: Path, encoding: str | None) -> Iterator[Line]:
    """Yield each row's first line number and its text. A quoted cell may hold line breaks."""
    with open_text(path, encoding) as file:
        numbered = enumerate(iter(partial(_next_line, path, file), ""), 1)
        for line, text in numbered:
            if '"' in text and text.count('"') % 2 and _OPEN_QUOTE.search(text) and not COMMENT.match(text):
                for _, more in islice(numbered, MAX_QUOTED_LINES):
                    if (text := text + more).count('"') % 2 == 0:
                        break
                else:
                    raise InputError(f"{path}: line {line} opens a quotation that never ends. Fix it.")
            yield line, text


def _next_line(path: Path, file: TextIO) -> str:
    text = file.readline(MAX_LINE_CHARACTERS)
    if len(text) == MAX_LINE_CHARACTERS:
        raise InputError(f"{path}: has a line of over {MAX_LINE_CHARACTERS >> 20} MB. Is it the right file?")
    return text.rstrip("\x1a\0")  # what DOS, or a card that lost power, leaves at the end


def _find_separator(lines: Sequence[str]) -> str:
    """Choose the separator that yields the most values, and then the least text.

    Text with semicolons in it counts for more, since it was probably cut at decimal commas.
    """

    def score(separator: str) -> tuple[int, int]:
        cells = [cell for text in lines for cell in _split_cells(text[:4096], separator)]
        return sum(map(is_value, cells)), -sum(1 + cell.count(";") for cell in cells if is_text(cell))

    counts = {mark: sum(mark in text.strip(" ") for text in lines) for mark in SEPARATORS}
    if counts["\t"] >= counts[SPACES] / 2:  # spaces then lie within cells
        counts[SPACES] = 0
    frequent = [mark for mark in SEPARATORS if counts[mark] > max(counts.values()) / 4]
    return max(frequent or ",", key=score)


def _comment_as_rows(line: int, text: str) -> Iterator[Row]:
    """Yield each way to split a comment into cells, since `numpy.savetxt` writes its header as one."""
    if comment := COMMENT.match(text):
        for separator in SEPARATORS:
            for rest in dict.fromkeys([text[comment.end() :], text[comment.end() :].lstrip()]):
                yield Row(line, _split_cells(rest, separator))


def _split_cells(text: str, separator: str) -> list[str]:
    if not (text := text.rstrip("\n")).strip(" "):
        return []
    if separator == SPACES:
        return [quoted or bare for quoted, bare in _SPACED_CELL.findall(text)]
    if '"' not in text or COMMENT.match(text):
        return text.split(separator)
    try:
        return next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # its quotes make no sense with this separator
        return [text]

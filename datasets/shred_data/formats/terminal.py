"""Captures of a serial terminal, which have messages among their values, and may stamp each line."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache

from shred_common.errors import InputError
from shred_common.units import UNIT
from shred_data.formats.csv import SPACES, Line, TextFile, delimited_source
from shred_data.tables.column_names import normalise_name, unit_of
from shred_data.tables.header import Header, Row, is_value, is_word
from shred_data.tables.numbers import is_missing, is_number, is_text
from shred_data.tables.table import LogTable
from shred_data.tables.text_source import TextSource

SUFFIXES = (".log", ".txt", ".cap", ".0")  # the last two are those of minicom and screen
STAMP_COLUMN = "received"  # not "time", so that a device's own clock is preferred

_BANNER = re.compile(r"=~=~=.* log |Script started ")
_COLOUR = re.compile(r"\x1b\[[\d;?]*[A-Za-z]")
_TIME = r"(?:[\w/.-]+[ T]){0,3}?\d\d?:\d\d:\d\d(?:[.,:]\d+)?(?: \d{4}(?=\]))?"
# "[TIME] " from Tera Term, minicom and tio, "TIME -> " from Arduino, and "TIME > " from PlatformIO.
_STAMP = re.compile(rf"\[(?P<bracketed>{_TIME})\]:? |(?P<time>{_TIME})(?P<arrow> -?>)?[ \t]")
_LABEL = re.compile(
    rf"(?:(?:^|[,;\t|>]) *| (?!{UNIT} +\w))"  # a separator, or a space that no unit follows
    r"([^\W\d][\w./ ()\[\]°%-]{0,60}?)"
    r"(?!(?<=\d):\d\d:\d\d) *[:=] *"  # the hour in "Feb 03 09:00:00" ends no label
)
_BEYOND_NUMBERS = re.compile(r"[^\d\s.,eE+-]")
_PROSE = re.compile(r"[=:!]|\w \w")  # which a column's name seldom has
_WITH_UNIT = re.compile(rf"(.*\d) ?({UNIT})")
_JSON_MARKS = str.maketrans("", "", '{}"')

log = logging.getLogger(__name__)


def read_labelled_values(file: TextFile) -> LogTable | None:
    """Read lines such as `a:1.5,b:-2` or `a=1.5 V b=-2 V`, as Arduino's Serial Plotter takes them."""
    lines = [_split_stamp(text) for _, text in file.head if text.strip()]
    pairs = [[pair for pair in _labelled(text) if is_value(_split_unit(pair[1])[0])] for _, text in lines]
    if 2 * sum(map(bool, pairs)) <= len(lines):
        return None
    units: dict[str, str] = {}
    for label, cell in (pair for each in pairs for pair in each):
        units.setdefault(label, _split_unit(cell)[1])
    if file.wanted and set(map(normalise_name, file.wanted)).isdisjoint(map(normalise_name, units)):
        return None
    warn = _message_warning(file)

    def rows() -> Iterator[Row]:
        messages = []
        for line, text in file.lines():
            stamp, rest = _split_stamp(text)
            found = [(label, cell) for label, cell in _labelled(rest) if label in units]
            cells = {label: cell.removesuffix(units[label]) for label, cell in found}
            if len(cells) < len(found):
                raise InputError(f"{file.path}: line {line} gives one name two values. Fix or remove it.")
            if cells and (text.endswith("\n") or len(cells) == len(units)):
                yield Row(line, [stamp, *(cells.get(label, "") for label in units)])
            elif rest.strip():
                messages.append(line)
        warn(*messages[:1], count=len(messages))

    stated = [unit_of(label) or unit for label, unit in units.items()]
    return TextSource.table(str(file.path), Header([STAMP_COLUMN, *units], ["", *stated], 0, 0), rows)


def read_capture(file: TextFile) -> LogTable | None:
    """Read delimited values, and leave out the lines of text among them."""
    stamps = {line: match for line, text in file.head if (match := _STAMP.match(text))}
    if 2 * len(stamps) > sum(bool(text.strip()) for _, text in file.head):
        bare = _edited(file, lambda text: _split_stamp(text)[1])
        source = delimited_source(bare)
        # Among values that spaces separate, a stamp with no name above it is simply their first column.
        marked = all(each["bracketed"] or each["arrow"] for each in stamps.values())
        fits = bare.separator != SPACES and len(source.header.names) == _usual_row(source).width
        if source.header.line in stamps or (marked and fits):
            return _with_stamps(file, _without_messages(bare, source))
    if file.path.suffix.lower() in SUFFIXES or any(_BANNER.match(text) for _, text in file.head[:3]):
        plain = _edited(file, lambda text: _COLOUR.sub("", text))
        return LogTable(_without_messages(plain, delimited_source(plain)))
    return None


def _without_messages(file: TextFile, source: TextSource) -> TextSource:
    """Leave out the lines that are mostly words, unless they may be the header of another table."""
    header, usual, warn = source.header, _usual_row(source), _message_warning(file)
    value_columns = [column for column, cell in enumerate(usual.cells) if is_value(cell)]

    def is_message(row: Row) -> bool:
        if row.line <= header.end or row.is_comment or not _BEYOND_NUMBERS.search("".join(row.cells)):
            return False
        cells = [cell.strip() for column in value_columns for cell in row.cells[column : column + 1]]
        if sum(map(is_value, cells)) == len(value_columns):
            return False
        if len(row.cells) != len(usual.cells) and row.width != len(header.names):
            return sum(map(is_text, row.cells)) >= max(sum(map(is_number, row.cells)), 1)
        words = [cell for cell in cells if is_word(cell) and not is_missing(cell)]
        is_list = file.separator != SPACES and len(words) > 1 and not any(map(_PROSE.search, words))
        return 2 * len(words) > len(cells) and not is_list and not set(words) & set(header.names)

    def rows() -> Iterator[Row]:
        messages = []
        for row in source.rows():
            if is_message(row):
                messages.append(row.line)
            else:
                yield row
        warn(*messages[:1], count=len(messages))

    return replace(source, head=[row for row in source.head if not is_message(row)], rows=rows)


def _with_stamps(file: TextFile, source: TextSource) -> LogTable:
    """Put each line's stamp back, as the first column."""
    header = source.header
    titles = [row.cells for row in source.head if row.line <= header.end]

    def rows() -> Iterator[Row]:
        lines = file.lines()
        for row in source.rows():
            text = next(text for line, text in lines if line == row.line)
            if row.line > header.end and row.width and not row.is_comment and row.cells not in titles:
                yield row._replace(cells=[_split_stamp(text)[0], *row.cells])

    stamped = Header([STAMP_COLUMN, *header.names], ["", *header.units], header.line, 0)
    return TextSource.table(source.label, stamped, rows, source)


def _usual_row(source: TextSource) -> Row:
    """One of the first rows of values, with as many cells as most have."""
    rows = [row for row in source.head if row.line > source.header.end and row.has_value]
    counts = Counter(len(row.cells) for row in rows)
    return max(rows, key=lambda row: counts[len(row.cells)], default=Row(0, []))


def _message_warning(file: TextFile) -> Callable[..., None]:
    """A function that warns of the messages once, however often the file is read."""

    @cache
    def warn(first_line: int = 0, *, count: int) -> None:
        if count:
            log.warning(
                "%s: lines of text that are left out: %d, first line %d.", file.path, count, first_line
            )

    return warn


def _edited(file: TextFile, edit: Callable[[str], str]) -> TextFile:
    def lines() -> Iterator[Line]:
        return ((line, edit(text)) for line, text in file.lines())

    return replace(file, lines=lines)


def _split_stamp(text: str) -> tuple[str, str]:
    """A line's stamp, which may be "", and the rest of it without colour codes."""
    text = _COLOUR.sub("", text)
    if not (match := _STAMP.match(text)):
        return "", text
    return re.sub(r" \d{4}$", "", match["bracketed"] or match["time"]), text[match.end() :]


def _labelled(text: str) -> list[tuple[str, str]]:
    """Each label in a line, with the text that follows it."""
    _, *parts = _LABEL.split(text.translate(_JSON_MARKS))
    return [(label, cell.strip(" \t\n,;|")) for label, cell in zip(parts[::2], parts[1::2], strict=True)]


def _split_unit(cell: str) -> tuple[str, str]:
    match = _WITH_UNIT.fullmatch(cell[:64])
    return (match[1], match[2]) if match else (cell, "")

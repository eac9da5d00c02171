"""Parse one line of text, with no knowledge of the rig, as labelled values or as a row of columns."""

import math
import re
from typing import NamedTuple

from shred_bridge.codecs.text.json_object import MAX_LABEL, is_json_object, read_json_object
from shred_bridge.codecs.text.value import MISSING, NUMBER, WORDS, Cell, attach_signs, read_cell
from shred_bridge.drop_counter import Unreadable
from shred_common.missing import ERROR_WORDS
from shred_common.units import UNIT

Labelled = dict[str, Cell]

MAX_PROSE_NUMBERS = 3  # at the start of a line


class Row(NamedTuple):
    """A line without labels, split into columns: the text of each, and its value."""

    words: list[str]
    cells: list[Cell | None]  # None where the word is text
    separator: str

    @property
    def fields(self) -> Labelled:
        """Each column under its number from 1, as a label."""
        columns = enumerate(zip(self.words, self.cells, strict=True), 1)
        return {str(number): cell or Cell(math.nan, WORDS, word.strip()) for number, (word, cell) in columns}

    def narrowed(self, width: int) -> "Row":
        """Return the row cut to `width` columns if the rest are status words or signs, or else itself."""
        if self.separator == " " and "-" in self.words:  # the width shows whether a lone dash is a sign
            joined = split_row(re.sub(r"(?<= )- (?=\.?[0-9])", "-", " ".join(self.words)))
            if len(joined.cells) == width:
                return joined
        could_be_prose = self.separator == " " and width <= MAX_PROSE_NUMBERS  # such as "3 5 retries"
        for word, cell in zip(self.trimmed[width:], self.cells[width:], strict=False):
            status = (_STATUS_IN_CAPITALS if could_be_prose else _STATUS).fullmatch(word.strip())
            if not status or (cell and not cell.is_switch):
                return self
        return Row(self.words[:width], self.cells[:width], self.separator)

    @property
    def trimmed(self) -> list[str]:
        """The words, without the empty one that follows a trailing separator."""
        return self.words[:-1] if self.words and not self.words[-1].strip() else self.words


_COLOUR = re.compile(r"\x1b\[[0-9;]{0,16}[A-Za-z]|\x1b\]0;[^\x1b]{0,200}\x1b\\")
_LOG_PREFIX = re.compile(
    r"^(?:[IDV] \([0-9:.]+\) [^:]{1,40}: "  # ESP-IDF
    r"|\[ *[0-9]+\]\[[IDV]\]\[[^\]]{1,80}\] [^:]{1,80}: "  # Arduino on an ESP32
    r"|(?i:data|info|readings?|sensors?|values?): +(?=[^:=]{1,40}[:=]))"
)
_REMARK = re.compile(r"#|//|[EW] \([0-9]|\[ *[0-9]+\]\[[EW]\]|(?i:\[(?:warn|warning|error|debug)\])")
_CLOCK = re.compile(r"(?<![\w:.])(?:[0-9-]{10}[T ])?[0-9]{1,2}:[0-9]{2}:[0-9]{2}(?:\.[0-9]+)?Z?(?![\w:])")
_LEADING_STAMP = re.compile(r"^(?:\[[^\]]{1,32}\]|<clock>|[0-9][0-9.]*(?: ?ms)?(?=[ ,;\t]))(?: ->)?[ ,;\t]*")
_TELEPLOT = re.compile(r">([^:|]+):([^§|,= ]+)(?:§([^|]{0,16}))?(?:\|(.*))?")
_VALUES_THEN_LABEL = re.compile(rf"((?:(?:{NUMBER}|nan)(?: ?{UNIT})? )+)(\S.*)")
_QUANTITIES = re.compile(rf"{NUMBER} {UNIT}(?= |$)|[^ ]+")
_BRACKETED_UNIT = re.compile(r"(?<=\S) ?(?:\([^()]{1,16}\)|\[[^\[\]0-9][^\[\]]{0,15}\])$")
_STATUS = re.compile(r"[A-Za-z][A-Za-z0-9_ ]*|[?*]")
_STATUS_IN_CAPITALS = re.compile(r"[A-Z][A-Z0-9_]*|[Oo]k|[?*]")
# A 3D printer's `ok T:21.3 /200.0 B:20.1 /60.0`: each temperature, and then its target.
_WITH_TARGET = re.compile(
    r"(?<![^ ,;])([\w@]{1,16}): ?(-?[0-9]+(?:\.[0-9]+ ?| (?=/[0-9])))/ ?(-?[0-9.]+)(?![^ ,;])"
)
_BEFORE_PRINTER_LABEL = re.compile(r"^(?:ok|/[0-9.]+) +")
_AXIS = re.compile(r"(.+ )[Xx]")
_PADDING = " \r\n\ufeff\x02\x03"  # some instruments put a line between STX and ETX
_BRACKETS = ("()", "[]", "<>")


def decode(raw: bytes) -> str:
    """Return a line's text, without terminal colours or padding. Noise becomes unprintable characters."""
    try:
        text = raw.decode()
    except UnicodeDecodeError:
        # Sketches print ° and µ as single Latin-1 bytes. Any other high byte is noise.
        text = re.sub(rb"[^\x00-\x7f\xb0\xb2\xb5]", b"\x00", raw).decode("latin-1")
    return (_COLOUR.sub("", text) if "\x1b" in text else text).strip(_PADDING)


def without_terminator(payload: bytes) -> bytes:
    """Return a payload up to the NUL that ends a C string. What follows is the rest of the sender's buffer.

    A NUL among the first bytes, with more after it, is a sign of binary data or UTF-16, and stays as noise.
    """
    text, _, rest = payload.partition(b"\0")
    return text if len(text) > 2 or not rest.strip(b"\0") else payload


def is_clean(text: str) -> bool:
    """Return whether a line is free of noise, and not marked as a comment, a warning or an error."""
    return text.replace("\t", " ").isprintable() and not _REMARK.match(text)


def parse(text: str) -> Labelled | Row:
    """Parse a clean line, skipping any logger's prefix. Raises `Unreadable` for damaged labelled values."""
    if prefix := _LOG_PREFIX.match(text):
        text = text[prefix.end() :]
    if is_json_object(text):
        return read_json_object(text)
    text = attach_signs(text)
    if ":" in text or "=" in text:
        if teleplot := _TELEPLOT.fullmatch(text):
            return _teleplot(*teleplot.groups(""))
        unclocked = _CLOCK.sub("<clock>", text)
        if ":" in unclocked or "=" in unclocked:
            return _labelled(unclocked)
    return split_row(text)


def split_row(text: str) -> Row:
    """Split at the first of `;`, `|`, `,` and tab that the line has, or else at spaces."""
    if text[:1] + text[-1:] in _BRACKETS:
        text = text[1:-1]
    separator = next((mark for mark in ";|,\t" if mark in text.rstrip(";")), " ")
    if separator != ";":
        text = text.removesuffix(";")
    words = _QUANTITIES.findall(" ".join(text.split())) if separator == " " else text.split(separator)
    # Between semicolons, a comma can only be a decimal mark.
    cells = [read_cell(word.replace(",", ".") if separator == ";" else word) for word in words]
    if len(words) > 1 and words[0].strip().lower() in ERROR_WORDS:  # "ERR,3" is no reading of 3
        cells[0] = None
    return Row(words, cells, separator)


def headings(text: str) -> tuple[list[str], str]:
    """Read a line as a header. Return its column names, or none if it has numbers, and its separator."""
    after_noise = _LOG_PREFIX.sub("", text.rpartition("\x00")[2], count=1)
    row = split_row(after_noise.lstrip("#/ ").rstrip(",;\t"))
    if not all(cell is None or math.isnan(cell.value) or cell.is_switch for cell in row.cells):
        return [], row.separator
    words = [word for word in row.words if row.separator != " " or word[0] not in "(["]  # less "(ms)"
    return [bare_name(word) for word in words], row.separator


def bare_name(label: str) -> str:
    """Strip quotes, a bracketed unit and a printer's `ok` from a label: `"speed (m/s)"` gives `speed`."""
    label = label.strip(" \t\"'")[:MAX_LABEL]
    return _BRACKETED_UNIT.sub("", _BEFORE_PRINTER_LABEL.sub("", label))


def _teleplot(label: str, points: str, unit: str, flags: str) -> Labelled:
    """Read Teleplot's `>label:value` or `>label:time:value;time:value`, with its `§unit` and `|flags`."""
    *times, value = points.rstrip(";").rpartition(";")[2].split(":")
    if len(times) > 1 or "xy" in flags or "t" in flags.split(","):
        return {}
    cell = read_cell(value) or MISSING
    return {label: cell._replace(unit=unit or cell.unit)}


def _labelled(text: str) -> Labelled:
    """Read `label: value` or `label=value` pairs.

    The line is split at each `:` or `=`. Each middle piece then holds one label's values and the next label.
    """
    if "{" in text or "}" in text:
        raise Unreadable("malformed", "it is not whole JSON")
    text = text[1:-1] if text[0] + text[-1] in _BRACKETS else text.removeprefix(">")
    if "/" in text:
        text = _WITH_TARGET.sub(r"\1:\2, \1 target:\3,", text)
    label, *middles, last = re.split("[:=]", text)
    label = bare_name(_LEADING_STAMP.sub("", label))
    # In "Gyro X: 1, Y: 2" and "gyro: x=1 y=2" every label is the gyro's, and no other line's.
    group = axis[1] if (axis := _AXIS.fullmatch(label)) else ""
    tagged = False
    cells: Labelled = {}
    for middle in middles:
        values, following = _split_middle(middle, follows_values=bool(cells))
        following = bare_name(following)
        if values is None:
            group, tagged = f"{label} "[:MAX_LABEL], True
        else:
            _add_values(cells, label, values)
        label = group + following if tagged or following in ("Y", "Z", "y", "z") else following
    _add_values(cells, label, last.rstrip(" ,;|\t"))
    return cells


def _split_middle(middle: str, follows_values: bool) -> tuple[str | None, str]:
    """Split a middle piece into its values and the next label. The values are None after a group's name."""
    cut = max(middle.rfind(mark) for mark in ",;|\t")
    if cut >= 0 and (following := middle[cut + 1 :].strip())[:1] not in "+-.0123456789":
        return middle[:cut].rstrip(" ,;|\t"), following
    spaced, middle = middle.startswith(" "), " ".join(middle.split())
    if len(middle) <= MAX_LABEL and (match := _VALUES_THEN_LABEL.fullmatch(middle)):
        return match[1], match[2]
    word, _, rest = middle.partition(" ")
    if rest and (follows_values or not spaced or read_cell(word)):  # unlike "note: resetting a=3"
        return word, rest
    if middle[:1] in "+-.0123456789":
        raise Unreadable("malformed", "a value runs into the next label")
    return None, middle


def _add_values(cells: Labelled, label: str, values: str) -> None:
    """Store a single value as `label`, or a list as `label[0]`, `label[1]` and so on."""
    if label in cells:
        raise Unreadable("malformed", f"it has {label!r} twice")
    if cell := read_cell(values):
        cells[label] = cell
        return
    listed = split_row(values.strip()).cells
    if len(listed) > 1 and all(listed):
        cells.update({f"{label}[{position}]": cell for position, cell in enumerate(listed) if cell})
    else:
        cells[label] = Cell(math.nan, WORDS, values.strip())

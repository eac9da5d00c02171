"""What one line of text says, judged by itself: labelled values, or a row of columns."""

import re
from typing import NamedTuple

from shred_bridge.codecs.text.json_object import MAX_LABEL, is_document, read_document
from shred_bridge.codecs.text.value import MISSING, NUMBER, WORDS, Cell, read_cell
from shred_bridge.drop_counter import Unreadable
from shred_common.missing import ERROR_WORDS
from shred_common.units import UNIT

Labelled = dict[str, Cell]


class Row(NamedTuple):
    words: list[str]
    cells: list[Cell | None]  # None where the word is text
    separator: str

    @property
    def trimmed(self) -> list[str]:
        """The words, less the empty one after a trailing separator."""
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
_AXIS = re.compile(r"(.+ )[Xx]")
_PADDING = " \r\n\ufeff\x02\x03"  # some instruments put a line between STX and ETX
_BRACKETS = ("()", "[]", "<>")


def decode(raw: bytes) -> str:
    """The text of a line, less terminal colours. Noise shows as characters that are not printable."""
    try:
        text = raw.decode()
    except UnicodeDecodeError:
        # Sketches print ° and µ as single Latin-1 bytes. Any other high byte is noise.
        text = re.sub(rb"[^\x00-\x7f\xb0\xb2\xb5]", b"\x00", raw).decode("latin-1")
    return (_COLOUR.sub("", text) if "\x1b" in text else text).strip(_PADDING)


def is_clean(text: str) -> bool:
    """Neither touched by noise, nor marked by its sender as a comment or a complaint."""
    return text.replace("\t", " ").isprintable() and not _REMARK.match(text)


def parse(text: str) -> Labelled | Row:
    """Raises Unreadable for a line that has the look of labelled values but is damaged."""
    if prefix := _LOG_PREFIX.match(text):
        text = text[prefix.end() :]
    if is_document(text):
        return read_document(text)
    if ":" in text or "=" in text:
        if teleplot := _TELEPLOT.fullmatch(text):
            return _teleplot(*teleplot.groups(""))
        unclocked = _CLOCK.sub("<clock>", text)
        if ":" in unclocked or "=" in unclocked:
            return _labelled(unclocked)
    return split_row(text)


def split_row(text: str) -> Row:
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
    """The names that the line would give columns, none if it has numbers, and their separator."""
    after_noise = _LOG_PREFIX.sub("", text.rpartition("\x00")[2], count=1)
    row = split_row(after_noise.lstrip("#/ ").rstrip(",;\t"))
    if not all(cell is None or cell is MISSING for cell in row.cells):
        return [], row.separator
    words = [word for word in row.words if row.separator != " " or word[0] not in "(["]  # less "(ms)"
    return [bare_name(word) for word in words], row.separator


def bare_name(label: str) -> str:
    """A label or heading without its quotes, or a unit in brackets: `"speed (m/s)"` is `speed`."""
    return _BRACKETED_UNIT.sub("", label.strip(" \t\"'")[:MAX_LABEL])


def _teleplot(label: str, points: str, unit: str, flags: str) -> Labelled:
    """>label:value or >label:time:value;time:value, then §unit and |flags."""
    *times, value = points.rstrip(";").rpartition(";")[2].split(":")
    if len(times) > 1 or "xy" in flags or "t" in flags.split(","):
        return {}
    cell = read_cell(value) or MISSING
    return {label: Cell(cell.value, unit or cell.unit)}


def _labelled(text: str) -> Labelled:
    """Between each : or = and the next lie the values of one label, then the next label."""
    if "{" in text or "}" in text:
        raise Unreadable("malformed", "it is not whole JSON")
    text = text[1:-1] if text[0] + text[-1] in _BRACKETS else text.removeprefix(">")
    label, *middles, last = re.split("[:=]", text)
    label = bare_name(_LEADING_STAMP.sub("", label))
    # In "Gyro X: 1, Y: 2" and "gyro: x=1 y=2" every label is the gyro's, and no other line's.
    group = axis[1] if (axis := _AXIS.fullmatch(label)) else ""
    tagged = False
    cells: Labelled = {}
    for middle in middles:
        values, following = _split_middle(middle, amid_values=bool(cells))
        following = bare_name(following)
        if values is None:
            group, tagged = f"{label} "[:MAX_LABEL], True
        else:
            _add(cells, label, values)
        label = group + following if tagged or following in ("Y", "Z", "y", "z") else following
    _add(cells, label, last.rstrip(" ,;|\t"))
    return cells


def _split_middle(middle: str, amid_values: bool) -> tuple[str | None, str]:
    cut = max(middle.rfind(mark) for mark in ",;|\t")
    if cut >= 0 and (following := middle[cut + 1 :].strip())[:1] not in "+-.0123456789":
        return middle[:cut].rstrip(" ,;|\t"), following
    spaced, middle = middle.startswith(" "), " ".join(middle.split())
    if len(middle) <= MAX_LABEL and (match := _VALUES_THEN_LABEL.fullmatch(middle)):
        return match[1], match[2]
    word, _, rest = middle.partition(" ")
    if rest and (amid_values or not spaced or read_cell(word)):  # unlike "note: resetting a=3"
        return word, rest
    if middle[:1] in "+-.0123456789":
        raise Unreadable("malformed", "a value runs into the next label")
    return None, middle


def _add(cells: Labelled, label: str, values: str) -> None:
    if label in cells:
        raise Unreadable("malformed", f"it has {label!r} twice")
    if cell := read_cell(values):
        cells[label] = cell
        return
    listed = split_row(values.strip()).cells
    if len(listed) > 1 and all(listed):
        cells.update({f"{label}[{position}]": cell for position, cell in enumerate(listed) if cell})
    else:
        cells[label] = WORDS

"""Reading users' text and TOML files, in whichever encoding their editor or logger saved them."""

import codecs
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TextIO

from shred_common.errors import InputError

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

parse_toml = tomllib.loads  # for text that we wrote. A user's file goes through `read_toml`

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gb18030", "cp949", "cp950", "mac-roman", "cp850", "cp437", "koi8-r"),
)
SNIFFED_BYTES = 1 << 18
MAX_TOML_CHARACTERS = 8 << 20
# Curly quotes, long dashes and special spaces, as word processors write them, to their ASCII forms.
PLAIN_PUNCTUATION = str.maketrans("“”„‘’–−\xa0\u202f", '"""\'\'--  ', "\ufeff\u200b")


def open_text(path: Path, encoding: str | None = None) -> TextIO:
    """Open a text file for reading, in `encoding` or else in the Unicode encoding that its start shows.

    A byte that cannot be decoded reads as U+FFFD. No number or known name contains that, so damage is refused
    where it matters and ignored in a comment.

    Raises:
        InputError: The file cannot be opened.
    """
    try:
        with path.open("rb") as raw:
            head = raw.read(4)
        return path.open(encoding=encoding or _unicode_encoding(head), errors="replace")
    except OSError as error:
        renamed = Path(f"{path}.txt")
        hidden = isinstance(error, FileNotFoundError) and renamed.exists()
        fix = f"Notepad may have saved it as {renamed.name}" if hidden else "Check the path"
        raise InputError(f"{path}: cannot be read ({error.strerror}). {fix}.") from error


def code_page(path: Path, wanted: Sequence[str]) -> str | None:
    """Guess a file's legacy encoding: the one in which its start contains the most `wanted` names.

    Returns None if the file is Unicode.
    """
    with open_text(path) as file:
        head = file.buffer.read(SNIFFED_BYTES)
        if file.encoding != "utf-8-sig" or "\ufffd" not in head.decode(errors="replace").rstrip("\ufffd"):
            return None

    def names_found(encoding: str) -> int:
        text = head.decode(encoding, "replace").casefold()
        return sum(word.casefold() in text for word in wanted if not word.isascii())

    return max(CODE_PAGES, key=names_found)


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a TOML file, allowing any Unicode encoding, curly quotes, and comments in any code page.

    Raises:
        InputError: The file cannot be read, is too large, or is not valid TOML.
    """
    with open_text(path) as file:
        text = file.read(MAX_TOML_CHARACTERS + 1)
    if len(text) > MAX_TOML_CHARACTERS:
        raise InputError(f"{path}: is over {MAX_TOML_CHARACTERS >> 20} MB. Is it the right file?")
    lines = text.rstrip("\x1a").split("\n")
    document = _parse_toml(path, lines)
    # A comment may be in any code page. In a name or a value, there is no telling which one was meant.
    if "\ufffd" in repr(document):
        damaged = [number for number, line in enumerate(lines, 1) if "\ufffd" in line]
        outside_comments = [number for number in damaged if "\ufffd" in lines[number - 1].partition("#")[0]]
        number = outside_comments[0] if outside_comments else max(damaged, default=1)
        raise InputError(f"{path}: line {number} is not UTF-8 text. Save the file as UTF-8.")
    return document


def _parse_toml(path: Path, lines: list[str]) -> dict[str, Any]:
    """Parse the lines. A line that fails is tried again with plain quotes, spaces and dashes."""
    while True:
        try:
            return tomllib.loads("\n".join(lines))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            place = re.search(r"at line (\d+)", str(error))
            index = int(place[1]) - 1 if place else len(lines) - 1
            if (fixed := lines[index].translate(PLAIN_PUNCTUATION)) == lines[index]:
                raise InputError(f"{path}: is not valid TOML: {error}. {_suggest_fix(fixed)}") from error
            lines[index] = fixed


def _suggest_fix(line: str) -> str:
    if "\ufffd" in line.partition("#")[0]:
        return "Save the file as UTF-8."
    if "\\" in line:
        return "Write a Windows path between single quotes, or with forward slashes."
    return "Fix that line."


def _unicode_encoding(head: bytes) -> str:
    """The encoding shown by a file's first four bytes: by a byte-order mark, or by UTF-16's zeros."""
    for mark, encoding in BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    zeros = [byte == 0 for byte in head]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    if zeros == [True, False, True, False]:
        return "utf-16-be"
    return "utf-8-sig"

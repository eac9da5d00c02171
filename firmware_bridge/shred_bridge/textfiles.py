"""Users' text files, in whichever encoding their editor marked."""

import codecs
import sys
from pathlib import Path
from typing import Any, TextIO

from shred_bridge.errors import InputError

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
MAX_TOML_CHARACTERS = 8 << 20


def open_text(path: Path) -> TextIO:
    """Open for reading. A byte that is not UTF-8 reads as U+FFFD, which no number or known name holds."""
    try:
        with path.open("rb") as raw:
            head = raw.read(4)
        return path.open(encoding=_encoding(head), errors="replace")
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error


def read_toml(path: Path) -> dict[str, Any]:
    with open_text(path) as file:
        text = file.read(MAX_TOML_CHARACTERS + 1)
    if len(text) > MAX_TOML_CHARACTERS:
        raise InputError(f"{path}: is over {MAX_TOML_CHARACTERS >> 20} MB. Is it the right file?")
    if "\ufffd" in text:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise InputError(f"{path}: line {line} is not UTF-8 text. Save the file as UTF-8.")
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: is not valid TOML: {error}. Mend that line.") from error


def _encoding(head: bytes) -> str:
    for mark, encoding in MARKS:
        if head.startswith(mark):
            return encoding
    zeros = [byte == 0 for byte in head]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    if zeros == [True, False, True, False]:
        return "utf-16-be"
    return "utf-8-sig"

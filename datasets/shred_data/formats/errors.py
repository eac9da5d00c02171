"""Turns what a library raises on a damaged file into a message that names the file."""

import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from shred_common.errors import InputError

DAMAGE_ERRORS = (
    OSError,
    EOFError,
    LookupError,
    TypeError,
    ValueError,
    struct.error,
    zipfile.BadZipFile,
    zlib.error,
)


@contextmanager
def translate_read_errors(
    path: Path, kind: str, fix: str, errors: tuple[type[Exception], ...] = ()
) -> Iterator[None]:
    """Raise InputError in place of the exceptions that a damaged file causes within the block.

    Args:
        path: The file being read.
        kind: What it should have been, such as "a MATLAB file".
        fix: What the user can do, as a sentence with no full stop.
        errors: The library's own exception types, to catch besides `DAMAGE_ERRORS`.
    """
    errors = (*DAMAGE_ERRORS, *errors)
    try:
        yield
    except InputError:
        raise
    except errors as error:
        raise InputError(f"{path}: cannot be read as {kind} ({error}). {fix}.") from error

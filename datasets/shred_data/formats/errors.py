"""What a library raises on a damaged file, as a message that names the file."""

import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from shred_common.errors import InputError

USUAL = (OSError, EOFError, LookupError, TypeError, ValueError, struct.error, zipfile.BadZipFile, zlib.error)


@contextmanager
def translate_read_errors(
    path: Path, kind: str, fix: str, errors: tuple[type[Exception], ...] = ()
) -> Iterator[None]:
    errors = (*USUAL, *errors)
    try:
        yield
    except InputError:
        raise
    except errors as error:
        raise InputError(f"{path}: cannot be read as {kind} ({error}). {fix}.") from error

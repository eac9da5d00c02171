"""Turns the system's refusals that no part of a command has explained into errors with no traceback."""

from collections.abc import Iterator
from contextlib import contextmanager

from shred_common.errors import InputError, ShredError

OUT_OF_MEMORY = "The job ran out of memory. Make it smaller, as with less data or a shorter --window."
TORCH_OUT_OF_MEMORY = ("can't allocate memory", "not enough memory", "out of memory", "std::bad_alloc")


@contextmanager
def explained_system_errors() -> Iterator[None]:
    """Explain a lack of memory, and a path that cannot be used, such as one that is too long."""
    try:
        yield
    except MemoryError as error:
        raise ShredError(OUT_OF_MEMORY) from error
    except RuntimeError as error:  # neither torch nor pathlib has a type of its own for these
        if any(words in str(error) for words in TORCH_OUT_OF_MEMORY):
            raise ShredError(OUT_OF_MEMORY) from error
        if str(error).startswith("Symlink loop"):
            raise InputError(f"{error}. Remove that link, or name another path.") from error
        raise
    except OSError as error:
        if error.filename is None:
            raise
        raise InputError(f"{error.filename}: cannot be used ({error.strerror}). Check the path.") from error

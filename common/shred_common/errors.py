"""The two exceptions that users see. Each message names the file, the cause and the fix."""

from collections.abc import Iterable
from difflib import get_close_matches

MAX_LISTED = 12  # names in one message


class ShredError(Exception):
    """A job could not be finished, or its result failed a check.

    The base of every error that shred-edge raises on purpose. A command prints the message and exits with
    status 1.
    """

    exit_status = 1


class InputError(ShredError, ValueError):
    """A file, option or argument is wrong. A command prints the message and exits with status 2."""

    exit_status = 2


def suggest(wrong: str, known: Iterable[str]) -> str:
    """A sentence to follow an unknown name in a message: the nearest known name, or else a list."""
    by_folded = {name.casefold(): name for name in known}
    if close := get_close_matches(wrong.casefold(), by_folded, n=1):
        return f'Did you mean "{by_folded[close[0]]}"?'
    names = list(by_folded.values())
    if not names:
        return "There are none."
    more = f" and {len(names) - MAX_LISTED} more" if len(names) > MAX_LISTED else ""
    return f"Choose from: {', '.join(names[:MAX_LISTED])}{more}."

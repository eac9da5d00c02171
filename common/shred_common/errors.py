"""The two ways in which a job ends badly. Each message names the file, the cause and the fix."""

from collections.abc import Iterable
from difflib import get_close_matches


class ShredError(Exception):
    """The job or its check failed."""

    exit_status = 1


class InputError(ShredError, ValueError):
    """The input was wrong."""

    exit_status = 2


def suggest(wrong: str, known: Iterable[str]) -> str:
    """The sentence that follows an unknown name: the nearest known one, or else all of them."""
    by_folded = {name.casefold(): name for name in known}
    if close := get_close_matches(wrong.casefold(), by_folded, n=1):
        return f'Did you mean "{by_folded[close[0]]}"?'
    names = list(by_folded.values())
    more = f" and {len(names) - 12} more" if len(names) > 12 else ""
    return f"Choose from: {', '.join(names[:12])}{more}." if names else "There are none."

"""Expands `~` and wildcards in paths that no shell has seen: those in a file, from Python, or on Windows."""

import glob
import os
from pathlib import Path

from shred_common.errors import InputError


def expand_home(text: str, label: str) -> Path:
    """The path with a leading `~` or `~user` replaced by that home folder. `label` names it in a message.

    Raises:
        InputError: No file can have this name, or there is no such home folder.
    """
    if "\0" in text:
        raise InputError(f"{label} holds a null character, which no path can. Remove it.")
    try:
        return Path(text).expanduser()
    except RuntimeError as error:
        raise InputError(
            f"{label} begins with ~, but names no user's home folder. "
            'Begin it with "~/" for your own, or with "./~" if the name itself begins so.'
        ) from error


def matching_paths(pattern: Path) -> list[Path]:
    """The files and folders that a path stands for, in order of name. Empty if there are none.

    A path that exists stands for itself. Brackets are first taken as part of a name, as in `run[1]/*.csv`,
    and only then as a set of characters.
    """
    if os.path.exists(pattern):  # noqa: PTH110  (`Path.exists` raises for a name that is too long)
        return [pattern]
    text = str(expand_home(str(pattern), f"{pattern}:"))
    found = glob.glob(text.replace("[", "[[]")) or glob.glob(text)  # noqa: PTH207  (it may be absolute)
    return sorted(Path(name) for name in found if not Path(name).name.startswith("~$"))  # Excel's lock files

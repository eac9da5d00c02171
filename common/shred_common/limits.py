"""The largest jobs that are accepted, so that a slip of the finger is refused before it fills the memory.

`docs/reference/limits.md` lists these, with the limits that belong to one file format or to training.
"""

from shred_common.errors import InputError

MAX_EPISODES = 100_000  # in one call of `generate`, `score` or `hil`
MAX_EPISODE_STEPS = 10_000_000
MAX_CONTROL_SIZE = 100_000_000  # values in one command of a plant
MAX_WORKERS = 1024  # local processes


def check_at_most(label: str, count: int | None, most: int, noun: str) -> None:
    """Raise an InputError that begins with `label` if `count` is over `most`. `noun` is what is counted."""
    if count is not None and count > most:
        raise InputError(f"{label}: {count:,} {noun} are too many. Ask for at most {most:,}.")

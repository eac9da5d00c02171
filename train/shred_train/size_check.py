"""Refuses a training job that is too large, before any of it is done. Nothing here imports torch."""

import contextlib
import math
import os
import sys
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from shred_common.errors import InputError
from shred_data.episode import Episode
from shred_train.settings import Settings

MAX_PADDED_WINDOW = 1000  # steps. A longer window must fit in an episode
CGROUP_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))

# Measured, and rounded down, so that a job that would fit is not refused.
LIBRARY_BYTES = 400 << 20
FLOATS_PER_WEIGHT = 4  # with its gradient and the optimiser's state
FLOATS_PER_UNIT_STEP = 10 * 64  # kept for the backward pass, in a batch of 64 windows


def check_size(episodes: Sequence[Episode], settings: Settings) -> None:
    """Raise InputError if the window is absurd for these episodes, or the job cannot fit in memory."""
    longest = max(len(episode.readings) for episode in episodes)
    if settings.window > max(longest, MAX_PADDED_WINDOW):
        raise InputError(
            f"The window is {settings.window:,} steps, and the longest episode has only {longest:,}, so the "
            "rest could hold nothing but padding. Give a shorter --window: most plants need 10 to 100."
        )
    needs, available = _bytes_by_remedy(episodes, settings), _memory_limit_bytes()
    if (needed := LIBRARY_BYTES + sum(needs.values())) > available:
        raise InputError(
            f"Training would need over {needed / 1e9:.1f} GB of memory, and may use {available / 1e9:.1f} GB "
            f"here. {max(needs, key=needs.__getitem__)}"
        )


def _bytes_by_remedy(episodes: Sequence[Episode], settings: Settings) -> dict[str, int]:
    """The least memory that each part of training takes, under the advice that would reduce it."""
    sensors, hidden = len(episodes[0].sensors), settings.hidden
    forecaster_hidden = settings.forecaster_hidden or hidden
    weights = (
        _lstm_weights(sensors, hidden, settings.layers)
        + _lstm_weights(sensors + hidden, forecaster_hidden, settings.forecaster_layers)
        + sum(inputs * outputs for inputs, outputs in pairwise([hidden, *settings.decoder]))
    )
    units = max(hidden * settings.layers, forecaster_hidden * settings.forecaster_layers)
    rows = sum(settings.window + len(episode.readings) for episode in episodes)
    floats = {
        "Make `hidden`, `layers` or `decoder` smaller.": FLOATS_PER_WEIGHT * weights,
        "Give a shorter --window, or make `hidden` smaller.": FLOATS_PER_UNIT_STEP * settings.window * units,
        "Give fewer episodes, or a longer --period.": rows * (2 * sensors + hidden),
    }
    return {remedy: 4 * count for remedy, count in floats.items()}


def _lstm_weights(inputs: int, hidden: int, layers: int) -> int:
    return 4 * hidden * (inputs + (2 * layers - 1) * hidden)


def _memory_limit_bytes() -> float:
    """The least of the machine's memory, a container's share and `ulimit -v`. Infinite on Windows."""
    if sys.platform == "win32":
        return math.inf
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for path in CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # absent, or "max"
            limits.append(int(path.read_text()))
    return min((limit for limit in limits if limit > 0), default=math.inf)

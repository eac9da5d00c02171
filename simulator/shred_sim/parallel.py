"""Episodes on every core."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from joblib import Parallel, delayed

from shred_train.progress import track

Job = TypeVar("Job")
Result = TypeVar("Result")


def in_parallel(work: Callable[[Job], Result], jobs: Sequence[Job], label: str) -> Iterator[Result]:
    """The results in order, each as soon as it is ready, so that few are in memory at once."""
    pool = Parallel(n_jobs=-1, return_as="generator", max_nbytes=None)
    return track(pool(delayed(work)(job) for job in jobs), label, len(jobs))

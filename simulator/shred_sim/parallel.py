"""Run jobs in parallel, on this machine's cores or on a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

from joblib import Parallel, delayed

from shred_common.errors import InputError, ShredError
from shred_common.progress import track

Job = TypeVar("Job")
Result = TypeVar("Result")
Pool = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]  # results come as they finish

CONNECT_TIMEOUT_S = 10


def in_parallel(work: Callable[[Job], Result], jobs: Sequence[Job], label: str) -> Iterator[Result]:
    """Yield `work(job)` for each job in order, with a progress bar, holding few results in memory."""
    return track(_locally(-1, "generator", work, jobs), label, len(jobs))


@contextmanager
def open_pool(workers: int | None, scheduler: str | None) -> Iterator[Pool]:
    """Open a pool on the Dask `scheduler`, or else of `workers` local processes (None: one a core)."""
    if scheduler is None:
        yield partial(_locally, workers or -1, "generator_unordered")
        return
    try:
        from distributed import Client
    except ModuleNotFoundError as error:
        raise InputError('--scheduler needs Dask. Run: pip install "dask[distributed]"') from error
    try:
        client = Client(scheduler, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{scheduler}: no Dask scheduler answers there ({error}). "
            "Start one with `dask scheduler`, and give the address that it prints."
        ) from error
    with client:
        yield partial(_on_cluster, client)


def _locally(
    workers: int, order: str, work: Callable[[Job], Result], jobs: Iterable[Job]
) -> Iterator[Result]:
    try:
        yield from Parallel(workers, return_as=order, max_nbytes=None)(delayed(work)(job) for job in jobs)
    except BrokenExecutor as error:
        raise ShredError(
            "A worker process died, most likely for want of memory. Run the command again on fewer cores, "
            "as with LOKY_MAX_CPU_COUNT=1 in the environment."
        ) from error


def _on_cluster(client: Any, work: Callable[[Job], Result], jobs: Iterable[Job]) -> Iterator[Result]:
    """Yield results as they finish. The scheduler gives a dead worker's jobs to the others."""
    from distributed import CancelledError, KilledWorker, as_completed

    for future in as_completed([client.submit(work, job, pure=False) for job in jobs], loop=client.loop):
        try:
            result = future.result()
        except (KilledWorker, CancelledError, OSError, ImportError) as error:
            raise ShredError(
                f"The cluster gave up ({error}). Check that its workers have memory to spare and this "
                "version of shred-edge, and run the command again."
            ) from error
        future.release()
        yield result

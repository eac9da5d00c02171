"""Timing calls one at a time, so that the slow ones show."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np

from shred_common.arrays import Float64
from shred_runtime.controller import Controller

Trial = Callable[[], float]  # does the work once, and returns the seconds that its timed part took

TURN_S = 0.02


class TimingStats(NamedTuple):
    """In seconds."""

    median: float
    p99: float
    worst: float
    samples: int

    @classmethod
    def of(cls, times_s: Sequence[float]) -> "TimingStats":
        median, p99, worst = np.percentile(times_s, [50, 99, 100]).tolist()
        return cls(median, p99, worst, len(times_s))


def timed(
    work: Callable[[Float64], object], readings: Float64, after: Callable[[], None] = lambda: None
) -> Trial:
    """`work` on one reading after another. `after` runs untimed, and uses the caches as in a real step."""
    rows, clock = cycle(list(readings)), time.perf_counter

    def trial() -> float:
        reading = next(rows)
        start_s = clock()
        work(reading)
        taken_s = clock() - start_s
        after()
        return taken_s

    return trial


def acting(controller: Controller, readings: Float64) -> Trial:
    return timed(controller.act, readings, controller.advance)


def back_to_back(trials: Mapping[str, Trial], duration_s: float) -> dict[str, TimingStats]:
    """In short turns, so that a change in the machine's speed falls on all alike."""
    times: dict[str, list[float]] = {name: [] for name in trials}
    for _ in _until(duration_s):
        for name, trial in trials.items():
            trial()  # the others have had the caches
            times[name] += [trial() for _ in _until(TURN_S)]
    return {name: TimingStats.of(each) for name, each in times.items()}


def at_period(trials: Mapping[str, Trial], period_s: float, count: int) -> dict[str, TimingStats]:
    """Each after a sleep, as in use, when the caches and the processor have gone cold."""
    times: dict[str, list[float]] = {name: [] for name in trials}
    for _ in range(count):
        for name, trial in trials.items():
            trial()
            time.sleep(period_s)
            times[name].append(trial())
    return {name: TimingStats.of(each) for name, each in times.items()}


def lateness(period_s: float, count: int) -> list[float]:
    """How late a loop that does nothing wakes for each tick. No controller can be more punctual."""
    start_s, late = time.monotonic(), []
    for tick in range(1, count + 1):
        due_s = start_s + tick * period_s
        time.sleep(max(due_s - time.monotonic(), 0))
        late.append(time.monotonic() - due_s)
    return late


def reading_of(size_bytes: int) -> Trial:
    """One pass over so many bytes: the floor for any step that reads weights of that size."""
    words = np.ones(max(size_bytes // 8, 1), np.int64)
    return timed(lambda _: words.max(), np.zeros((1, 1)))


def _until(duration_s: float) -> Iterator[None]:
    """At least once."""
    end_s = time.perf_counter() + duration_s
    yield
    while time.perf_counter() < end_s:
        yield

"""Times calls one at a time, so that the slow ones show as well as the typical ones."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import cycle
from typing import NamedTuple, TypeVar

import numpy as np

from shred_common import clock
from shred_common.arrays import Float64
from shred_runtime.controller import Controller

Trial = Callable[[], float]  # does the work once, and returns the seconds that its timed part took
Key = TypeVar("Key")

TURN_S = 0.02


class TimingStats(NamedTuple):
    """The distribution of a call's times, in seconds."""

    median: float
    p99: float
    worst: float
    samples: int

    @classmethod
    def of(cls, times_s: Sequence[float]) -> "TimingStats":
        median, p99, worst = np.percentile(times_s, [50, 99, 100]).tolist()
        return cls(median, p99, worst, len(times_s))


def call_trial(
    work: Callable[[Float64], object], readings: Float64, after: Callable[[], None] = lambda: None
) -> Trial:
    """A trial of `work` on each of `readings`, (steps, sensors), in turn.

    `after` runs untimed, to use the caches as the rest of a real step would.
    """
    rows, clock = cycle(list(readings)), time.perf_counter

    def trial() -> float:
        reading = next(rows)
        start_s = clock()
        work(reading)
        taken_s = clock() - start_s
        after()
        return taken_s

    return trial


def act_trial(controller: Controller, readings: Float64) -> Trial:
    """A trial of the time from a reading to its command."""
    return call_trial(controller.act, readings, controller.advance)


def back_to_back(trials: Mapping[Key, Trial], duration_s: float) -> dict[Key, TimingStats]:
    """Time trials with warm caches, in short turns, so that a change in machine speed falls on all alike."""
    times: dict[Key, list[float]] = {name: [] for name in trials}
    for _ in _until(duration_s):
        for name, trial in trials.items():
            trial()  # the others have had the caches
            times[name] += [trial() for _ in _until(TURN_S)]
    return {name: TimingStats.of(each) for name, each in times.items()}


def at_period(trials: Mapping[Key, Trial], period_s: float, count: int) -> dict[Key, TimingStats]:
    """Time each trial `count` times after a sleep, as in use, when the caches have gone cold."""
    times: dict[Key, list[float]] = {name: [] for name in trials}
    for _ in range(count):
        for name, trial in trials.items():
            trial()
            time.sleep(period_s)
            times[name].append(trial())
    return {name: TimingStats.of(each) for name, each in times.items()}


def lateness(period_s: float, count: int) -> list[float]:
    """How late a loop that does nothing wakes for each tick. No controller can be more punctual."""
    start_s, late = clock.monotonic(), []
    for tick in range(1, count + 1):
        due_s = start_s + tick * period_s
        time.sleep(max(due_s - clock.monotonic(), 0))
        late.append(clock.monotonic() - due_s)
    return late


def memory_read_trial(size_bytes: int) -> Trial:
    """A trial of one pass over so many bytes: the floor for any step that reads weights of that size."""
    words = np.ones(max(size_bytes // 8, 1), np.int64)
    return call_trial(lambda _: words.max(), np.zeros((1, 1)))


def _until(duration_s: float) -> Iterator[None]:
    """Yield until the time is up, and at least once."""
    end_s = time.perf_counter() + duration_s
    yield
    while time.perf_counter() < end_s:
        yield

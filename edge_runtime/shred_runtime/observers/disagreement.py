"""Measures how far, and where, the policy's commands differ from those of the incumbent that is driving."""

import math
from bisect import bisect
from collections import defaultdict
from dataclasses import dataclass

from shred_runtime.control.supervisor import Supervisor, Tick
from shred_runtime.observers.base import Observer, TickReport
from shred_runtime.results import Disagreement, Region

BANDS = 3  # into which each sensor's range in training is cut. Beyond each end there is one more
MIN_REGION_TICKS = 10


@dataclass
class _Moments:
    count: int = 0
    mean: float = 0.0
    squares: float = 0.0  # about the mean

    def add(self, value: float) -> None:
        self.count += 1
        step = value - self.mean
        self.mean += step / self.count
        self.squares += step * (value - self.mean)

    @property
    def spread(self) -> float:
        return math.sqrt(self.squares / self.count)

    @property
    def rms(self) -> float:
        return math.hypot(self.mean, self.spread)


class _Comparison:
    """The totals for one actuator. Regions are keyed by sensor and band."""

    def __init__(self) -> None:
        self.difference, self.incumbent = _Moments(), _Moments()
        self.regions: defaultdict[tuple[int, int], _Moments] = defaultdict(_Moments)
        self.largest: tuple[float, Tick] | None = None


class DisagreementMeter(Observer):
    """Compares the two controllers while the incumbent drives. One that does not drive may have wound up."""

    def __init__(self, supervisor: Supervisor) -> None:
        manifest, rigfile = supervisor.manifest, supervisor.rigfile
        self._sensors, self._actuators = manifest.sensors, rigfile.actuators if rigfile else {}
        ranges = zip(*(manifest.limits["sensors"][end] for end in ("low", "high")), strict=True)
        self._edges = [[low + (high - low) * i / BANDS for i in range(BANDS + 1)] for low, high in ranges]
        self._comparisons: dict[str, _Comparison] = {}
        self._was_comparable = False

    def on_tick(self, report: TickReport) -> None:
        tick = report.tick
        comparable = tick.mode in ("shadow", "fallback") and bool(tick.policy and tick.incumbent)
        # At the first such tick, the policy's integrators have yet to take up the incumbent's.
        if comparable and self._was_comparable:
            bands = list(enumerate(map(bisect, self._edges, tick.used.tolist())))
            for name, command in tick.incumbent.items():
                self._add(name, command, tick, bands)
        self._was_comparable = comparable

    def summary(self) -> dict[str, Disagreement]:
        """By actuator. Any thread may ask."""
        return {name: self._result(comparison) for name, comparison in self._comparisons.copy().items()}

    def _add(self, name: str, command: float, tick: Tick, bands: list[tuple[int, int]]) -> None:
        comparison, actuator = self._comparisons.get(name) or _Comparison(), self._actuators[name]
        command = min(max(command, actuator.min), actuator.max)
        difference = tick.policy[name].item() - command
        comparison.difference.add(difference)
        comparison.incumbent.add(command)
        for band in bands:
            comparison.regions[band].add(difference)
        if not comparison.largest or abs(difference) > abs(comparison.largest[0]):
            comparison.largest = difference, tick
        self._comparisons[name] = comparison

    def _result(self, comparison: _Comparison) -> Disagreement:
        assert comparison.largest
        (largest, tick), difference = comparison.largest, comparison.difference
        return {
            "ticks": difference.count,
            "mean": difference.mean,
            "rms": difference.rms,
            "incumbent_spread": comparison.incumbent.spread,
            "largest": largest,
            "largest_at_s": tick.input.time_s,
            "largest_at": dict(zip(self._sensors, tick.used.tolist(), strict=True)),
            "worst_region": self._worst_region(comparison),
        }

    def _worst_region(self, comparison: _Comparison) -> Region | None:
        visited = [
            (moments.rms, key, moments.count)
            for key, moments in comparison.regions.copy().items()
            if MIN_REGION_TICKS <= moments.count < comparison.difference.count
        ]
        if not visited:
            return None
        rms, (sensor, band), ticks = max(visited)
        low, high = [None, *self._edges[sensor], None][band : band + 2]
        return {"sensor": self._sensors[sensor], "low": low, "high": high, "ticks": ticks, "rms": rms}

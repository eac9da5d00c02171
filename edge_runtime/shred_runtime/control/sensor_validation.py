"""Whether to believe each sensor's reading. `docs/concepts/sensor-faults.md` gives the rules in words."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from shred_bridge.config.model import RigFile
from shred_runtime.bundle.manifest import Manifest
from shred_runtime.inference.policy_runner import MAX_SCALED_READING

Verdict = Literal["good", "missing", "spike", "stuck"]

# So many surprising readings in a row are a real change. It takes more to show what training never saw.
INSISTENT, INSISTENT_OUTSIDE = 2, 4
RANGE_MARGIN = 0.05  # of the range that training saw


class SensorState(NamedTuple):
    """All that is remembered of one sensor. Like the runner's memory it never changes, so it can be kept."""

    verdict: Verdict = "missing"  # on this step's reading
    heard: float = math.nan  # the last reading
    believed: float = math.nan  # the last good one
    valid_count: int = 0  # how many of those there have been
    missed_steps: int = 0  # steps since the last, not counting those in doubt
    surprises: int = 0  # readings in a row that were far from what was expected
    repeats: int = 0
    stuck: bool = False


@dataclass(frozen=True)
class SensorValidator:
    """The thresholds of one sensor."""

    low: float
    high: float
    largest: float
    spike: float = math.inf
    repeats: float = math.inf
    usual: float = math.inf

    def judge(self, track: SensorState, value: float, forecast: float, stirring: bool) -> SensorState:
        """stirring: some sensor has moved, so the plant is not simply at rest."""
        _, heard, believed, valid_count, missed_steps, surprises, repeats, stuck = track
        if not abs(value) < self.largest:
            return SensorState(
                "missing", heard, believed, valid_count, missed_steps + 1, surprises, repeats, stuck
            )

        residual, repeats = abs(value - forecast), repeats + 1 if value == heard else 0
        if repeats > self.repeats and (stuck or (stirring and residual > self.usual)):
            return SensorState(
                "stuck", value, believed, valid_count, missed_steps + 1, surprises, repeats, stuck=True
            )

        allowed = self.spike * math.sqrt(1 + missed_steps)  # a forecast grows less sure with every step
        surprises = surprises + 1 if residual > allowed and abs(value - believed) > allowed else 0
        if 0 < surprises < (INSISTENT if self.is_familiar(value) else INSISTENT_OUTSIDE):
            return SensorState("spike", value, believed, valid_count, missed_steps, surprises, repeats)
        return SensorState("good", value, value, valid_count + 1, 0, surprises, repeats)

    def is_familiar(self, value: float) -> bool:
        return self.low <= value <= self.high


class ReadingValidator:
    def __init__(self, manifest: Manifest, rigfile: RigFile | None) -> None:
        self.sieves = [_sieve(manifest, rigfile, index) for index in range(len(manifest.sensors))]

    def __call__(
        self, tracks: Sequence[SensorState], reading: Sequence[float], forecast: Sequence[float]
    ) -> list[SensorState]:
        stirring = any(abs(value - track.heard) > 0 for value, track in zip(reading, tracks, strict=True))
        rows = zip(self.sieves, tracks, reading, forecast, strict=True)
        return [sieve.judge(track, value, expected, stirring) for sieve, track, value, expected in rows]


def _sieve(manifest: Manifest, rigfile: RigFile | None, index: int) -> SensorValidator:
    low, high = (manifest.limits["sensors"][end][index] for end in ("low", "high"))
    margin = RANGE_MARGIN * (high - low)
    bounds = low - margin, high + margin, MAX_SCALED_READING / 2 * manifest.scaling["scale"][index]
    wired = rigfile.sensors[manifest.sensors[index]] if rigfile else None
    if manifest.calibration is None or (wired and (wired.hold or not wired.screen)):
        return SensorValidator(*bounds)
    trust = manifest.calibration.sensors[index]
    spike, repeats = (math.inf if limit is None else limit for limit in (trust.spike, trust.repeats))
    return SensorValidator(*bounds, spike, repeats, trust.usual)

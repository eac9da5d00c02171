"""Detects sensors that lose most of their readings, though never for long at a time.

Each sensor's recent arrivals are tested against a link that loses half of its readings at random, which a
policy is trained to bear. A sensor that keeps a slower rate than the loop's is judged by that rate.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

from shred_bridge.readings.timestamps import MAX_LATE_STEPS, AgedReading

HISTORY_STEPS = 128
WINDOWS = (32, 64, HISTORY_STEPS)  # the short one finds severe loss soon, and the long one finds milder loss
RECOVERY_STEPS = 64  # over which at least half of the readings must arrive again
MAX_SHORTFALL = 4.5  # standard deviations. Losing half at random falls that short once in 300,000 windows
MAX_SHORTFALL_IN_SAFE = 3.0  # a loop that has already gone safe needs less evidence to stay there
MAX_JOINT_LOSS = 2 / 3  # once every sensor loses more, their readings are counted together
MAX_FAST_GAP = 3  # steps. Until some sensor has reported twice within this many, they may all be merely slow
MIN_GAPS = 4  # between one sensor's readings, before it is judged alone
MIN_REGULAR_GAPS = 3  # of about one length, before that is taken for the sensor's own interval

_FULL = (1 << HISTORY_STEPS) - 1
_RECENT = (1 << MAX_LATE_STEPS) - 1


class Count(NamedTuple):
    """How many readings were due over some steps, and how many of them arrived."""

    due: float
    arrived: int

    @property
    def loss(self) -> float:
        return 1 - self.arrived / self.due if self.due else 0.0

    @property
    def shortfall(self) -> float:
        """How far the arrivals fall short of half, in standard deviations of a binomial with p = 1/2."""
        return (self.due - 2 * self.arrived) / math.sqrt(self.due or 1)


class Arrivals:
    """The pattern of one sensor's readings, from an integer whose bit n is set if one came n steps ago.

    Attributes:
        gaps: The steps from each reading to the next, shortest first.
    """

    def __init__(self, bits: int) -> None:
        self._bits = bits
        self.gaps = sorted(len(zeros) + 1 for zeros in f"{bits:b}".split("1")[1:-1])
        self._interval = _regular_interval(self.gaps)

    def count(self, steps: int = HISTORY_STEPS, min_interval: int = 1) -> Count:
        """Count over the last `steps` steps, or over those since the oldest reading if they are fewer."""
        steps = min(steps, max(self._bits.bit_length() - 1, 0))
        return Count(steps / max(self._interval, min_interval), (self._bits & ((1 << steps) - 1)).bit_count())

    def shortfall(self) -> float:
        """The worst in any window. A sensor is not held to a faster rate than it has shown twice."""
        if len(self.gaps) < MIN_GAPS:
            return 0.0
        return max(self.count(steps, min_interval=self.gaps[1]).shortfall for steps in WINDOWS)


class LossMonitor:
    """Follows which sensors are losing too many readings. Call `observe` and then `judge` on every tick.

    Args:
        sensors: The indices, in a reading, of the sensors to follow.

    Attributes:
        lossy: Those that were found to lose too many, and have not yet recovered.
    """

    def __init__(self, sensors: Sequence[int]) -> None:
        self.followed, self._bits = sensors, dict.fromkeys(sensors, 0)
        self._suspect = False  # a reading has just come after many that did not
        self.lossy: list[int] = []

    def observe(self, reading: Sequence[float], late: Sequence[AgedReading]) -> None:
        """Take note of one tick's arrivals."""
        history = self._bits
        for sensor, bits in history.items():
            if not math.isfinite(reading[sensor]):
                if bits & _RECENT:  # the rest of a longer gap is an outage, which is not scattered loss
                    history[sensor] = (bits << 1) & _FULL
            elif bits != _FULL:
                self._mark(sensor, (bits << 1 | 1) & _FULL)
        for age, sensor, value in late:
            if sensor in history and math.isfinite(value):
                self._mark(sensor, history[sensor] | 1 << min(age, MAX_LATE_STEPS))

    def judge(self, in_safe: bool) -> None:
        """Update `lossy`. This is the slower half, which can wait until the tick's command has left."""
        if not (self._suspect or self.lossy):
            return
        self._suspect, limit = False, MAX_SHORTFALL_IN_SAFE if in_safe else MAX_SHORTFALL
        # Sensors on one line or topic are lost together. They share a pattern, which is evidence only once.
        patterns = {bits: Arrivals(bits) for bits in set(self._bits.values())}
        arrivals = {sensor: patterns[bits] for sensor, bits in self._bits.items()}
        all_short = _joint_shortfall(patterns.values(), in_safe) > limit
        # All must recover at once, since over time each one alone will seem to by chance.
        recovered = all(arrivals[sensor].count(RECOVERY_STEPS).loss <= 0.5 for sensor in self.lossy)
        self.lossy = [
            sensor
            for sensor, its in arrivals.items()
            if all_short or its.shortfall() > limit or (sensor in self.lossy and not recovered)
        ]

    def _mark(self, sensor: int, bits: int) -> None:
        self._bits[sensor] = bits
        self._suspect |= 2 * (bits & _RECENT).bit_count() <= min(bits.bit_length(), MAX_LATE_STEPS)


def _joint_shortfall(patterns: Collection[Arrivals], in_safe: bool) -> float:
    """Pool the sensors' counts, which finds severe loss before any one sensor has enough gaps to judge."""
    counts = [arrivals.count() for arrivals in patterns]
    gaps = [gap for arrivals in patterns for gap in arrivals.gaps]
    is_scattered = sum(gap > 1 for gap in gaps) > 1 and (in_safe or min(gaps) <= MAX_FAST_GAP)
    if not is_scattered or any(count.loss <= MAX_JOINT_LOSS for count in counts):
        return 0.0
    return Count(sum(count.due for count in counts), sum(count.arrived for count in counts)).shortfall


def _regular_interval(gaps: Sequence[int]) -> int:
    """The steps between a sensor's readings if most of its sorted `gaps` agree on that, and otherwise 1."""
    quartile = gaps[len(gaps) // 4] if gaps else 1
    agreeing = sum(quartile <= gap <= 1.25 * quartile + 1 for gap in gaps)  # with jitter, rounded to steps
    return quartile if agreeing >= MIN_REGULAR_GAPS and agreeing > len(gaps) / 2 else 1

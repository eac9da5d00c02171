"""Sensor faults to inject between a plant and its controller, as `--fault` names them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from shred_common.errors import InputError, suggest
from shred_sim.plant import Vector

ROUNDING_S = 1e-9  # keeps a step that falls exactly on a fault's time from being rounded to before it
SPIKE_SIZE = 10  # in standard deviations of the sensor

Rng = np.random.Generator


class Sample(NamedTuple):
    """One reading of every sensor, and the step at which it was taken. A lost value is NaN."""

    step: int
    values: Vector

    def with_values(self, values: Vector) -> "Sample":
        return Sample(self.step, values)

    def lost(self) -> "Sample":
        return self.with_values(np.full_like(self.values, np.nan))


class Fault(Protocol):
    """A way in which readings are lost, delayed or corrupted."""

    def apply(self, samples: Sequence[Sample], period_s: float, rng: Rng) -> Sample:
        """Return what reaches the controller now, given the sample of each step so far, newest last."""


@dataclass(frozen=True)
class Drop:
    """Lose each sensor's reading, independently at each step, with this probability."""

    probability: float

    def apply(self, samples: Sequence[Sample], period_s: float, rng: Rng) -> Sample:
        now = samples[-1]
        return now.with_values(np.where(rng.random(len(now.values)) < self.probability, np.nan, now.values))


@dataclass(frozen=True)
class Outage:
    """Lose every reading from this time on."""

    start_s: float

    def apply(self, samples: Sequence[Sample], period_s: float, rng: Rng) -> Sample:
        time_s = (len(samples) - 1) * period_s + ROUNDING_S
        return samples[-1].lost() if time_s >= self.start_s else samples[-1]


@dataclass(frozen=True)
class Gap:
    """Lose every sensor's reading for one step in each interval."""

    interval_s: float

    def apply(self, samples: Sequence[Sample], period_s: float, rng: Rng) -> Sample:
        def interval_of(step: int) -> float:
            return (step * period_s + ROUNDING_S) // self.interval_s

        step = len(samples) - 1
        return samples[-1].lost() if interval_of(step) > interval_of(step - 1) else samples[-1]


@dataclass(frozen=True)
class Delay:
    """Deliver each reading this many steps late, stamped with the step at which it was taken."""

    steps: int

    def apply(self, samples: Sequence[Sample], period_s: float, rng: Rng) -> Sample:
        step = len(samples) - 1 - self.steps
        return samples[step] if step > 0 else samples[-1].lost()


@dataclass(frozen=True)
class Noise:
    """Add Gaussian noise, with this standard deviation for each sensor."""

    sizes: Vector

    def apply(self, samples: Sequence[Sample], period_s: float, rng: Rng) -> Sample:
        return samples[-1].with_values(rng.normal(samples[-1].values, self.sizes))


@dataclass(frozen=True)
class Stuck:
    """Make the sensor with this index repeat its first reading."""

    sensor: int

    def apply(self, samples: Sequence[Sample], period_s: float, rng: Rng) -> Sample:
        values = samples[-1].values.copy()
        values[self.sensor] = samples[0].values[self.sensor]
        return samples[-1].with_values(values)


@dataclass(frozen=True)
class Spike:
    """Add or subtract a sensor's size, independently at each step, with this probability."""

    probability: float
    sizes: Vector

    def apply(self, samples: Sequence[Sample], period_s: float, rng: Rng) -> Sample:
        now, half = samples[-1], self.probability / 2
        signs = rng.choice([-1, 0, 1], len(now.values), p=[half, 1 - self.probability, half])
        return now.with_values(now.values + signs * self.sizes)


class FaultKind(NamedTuple):
    """How to check and build a fault that is written NAME=NUMBER."""

    make: Callable[[float, Vector], Fault]  # from NUMBER, and each sensor's standard deviation
    accepts: Callable[[float], bool]
    wanted: str  # what to ask for, if NUMBER is not accepted


FAULT_KINDS = {
    "drop": FaultKind(lambda x, _: Drop(x), lambda x: 0 <= x <= 1, "a probability, as in drop=0.5"),
    "outage": FaultKind(lambda x, _: Outage(x), lambda x: x >= 0, "a time in seconds, as in outage=3.0"),
    "gap": FaultKind(lambda x, _: Gap(x), lambda x: x > 0, "an interval in seconds, as in gap=1.0"),
    "delay": FaultKind(lambda x, _: Delay(int(x)), lambda x: x == abs(int(x)), "whole steps, as in delay=2"),
    "noise": FaultKind(
        lambda x, s: Noise(x * s), lambda x: x >= 0, "a share of the spread, as in noise=0.02"
    ),
    "spike": FaultKind(
        lambda x, s: Spike(x, SPIKE_SIZE * s), lambda x: 0 <= x <= 1, "a probability, as in spike=0.05"
    ),
}


def parse_fault(spec: str, spreads: Mapping[str, float]) -> Fault:
    """Parse a fault such as "drop=0.5". `spreads` has each sensor's standard deviation, in order."""
    name, _, text = spec.partition("=")
    if name == "stuck":
        if text not in spreads:
            raise InputError(f'--fault {spec}: there is no sensor "{text}". {suggest(text, spreads)}')
        return Stuck(list(spreads).index(text))
    if name not in FAULT_KINDS:
        raise InputError(
            f'--fault {spec}: there is no fault "{name}". {suggest(name, [*FAULT_KINDS, "stuck"])}'
        )
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not (math.isfinite(value) and FAULT_KINDS[name].accepts(value)):
        raise InputError(f"--fault {spec}: give {FAULT_KINDS[name].wanted}.")
    return FAULT_KINDS[name].make(value, np.array(list(spreads.values())))


class Injector:
    """Apply faults, in order, to the readings of one episode. The first step is always left intact."""

    def __init__(self, faults: Sequence[Fault], period_s: float, rng: Rng) -> None:
        self._stages: list[tuple[Fault, list[Sample]]] = [(fault, []) for fault in faults]
        self._period_s, self._rng = period_s, rng
        self._step = 0

    def __call__(self, reading: Vector) -> Sample:
        sample = Sample(self._step, reading)
        for fault, samples in self._stages:
            samples.append(sample)
            if self._step:
                sample = fault.apply(samples, self._period_s, self._rng)
        self._step += 1
        return sample

"""Sensor failures to inject between a plant and its controller."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from shred_common.errors import InputError, suggest
from shred_sim.plant import Vector

ROUNDING_S = 1e-9
SPIKE_SPREADS = 10

Rng = np.random.Generator


class Sample(NamedTuple):
    step: int  # at which it was taken
    values: Vector

    def but(self, values: Vector) -> "Sample":
        return Sample(self.step, values)

    def lost(self) -> "Sample":
        return self.but(np.full_like(self.values, np.nan))


class Fault(Protocol):
    def apply(self, samples: Sequence[Sample], period_s: float, rng: Rng) -> Sample:
        """What gets through now. samples: one for each step so far, this one last."""


@dataclass(frozen=True)
class Drop:
    """Each sensor, each step, is lost with this probability."""

    probability: float

    def apply(self, samples: Sequence[Sample], period_s: float, rng: Rng) -> Sample:
        now = samples[-1]
        return now.but(np.where(rng.random(len(now.values)) < self.probability, np.nan, now.values))


@dataclass(frozen=True)
class Outage:
    """All sensors are lost from this time on."""

    start_s: float

    def apply(self, samples: Sequence[Sample], period_s: float, rng: Rng) -> Sample:
        time_s = (len(samples) - 1) * period_s + ROUNDING_S
        return samples[-1].lost() if time_s >= self.start_s else samples[-1]


@dataclass(frozen=True)
class Gap:
    """All sensors are lost for one step in every such interval."""

    interval_s: float

    def apply(self, samples: Sequence[Sample], period_s: float, rng: Rng) -> Sample:
        before, now = (((len(samples) - ago) * period_s + ROUNDING_S) // self.interval_s for ago in (2, 1))
        return samples[-1].lost() if now > before else samples[-1]


@dataclass(frozen=True)
class Delay:
    """Each reading comes so many steps late, and says which step it is from."""

    steps: int

    def apply(self, samples: Sequence[Sample], period_s: float, rng: Rng) -> Sample:
        step = len(samples) - 1 - self.steps
        return samples[step] if step > 0 else samples[-1].lost()


@dataclass(frozen=True)
class Noise:
    """Gaussian, with this standard deviation for each sensor."""

    sizes: Vector

    def apply(self, samples: Sequence[Sample], period_s: float, rng: Rng) -> Sample:
        return samples[-1].but(rng.normal(samples[-1].values, self.sizes))


@dataclass(frozen=True)
class Stuck:
    """One sensor repeats its first reading."""

    sensor: int

    def apply(self, samples: Sequence[Sample], period_s: float, rng: Rng) -> Sample:
        values = samples[-1].values.copy()
        values[self.sensor] = samples[0].values[self.sensor]
        return samples[-1].but(values)


@dataclass(frozen=True)
class Spike:
    """Each sensor, each step, jumps up or down by its size with this probability."""

    probability: float
    sizes: Vector

    def apply(self, samples: Sequence[Sample], period_s: float, rng: Rng) -> Sample:
        now, half = samples[-1], self.probability / 2
        signs = rng.choice([-1, 0, 1], len(now.values), p=[half, 1 - self.probability, half])
        return now.but(now.values + signs * self.sizes)


class Kind(NamedTuple):
    make: Callable[[float, Vector], Fault]  # from its number, and each sensor's spread
    accepts: Callable[[float], bool]
    wanted: str


KINDS = {
    "drop": Kind(lambda x, _: Drop(x), lambda x: 0 <= x <= 1, "a probability, as in drop=0.5"),
    "outage": Kind(lambda x, _: Outage(x), lambda x: x >= 0, "a time in seconds, as in outage=3.0"),
    "gap": Kind(lambda x, _: Gap(x), lambda x: x > 0, "an interval in seconds, as in gap=1.0"),
    "delay": Kind(lambda x, _: Delay(int(x)), lambda x: x == abs(int(x)), "whole steps, as in delay=2"),
    "noise": Kind(lambda x, s: Noise(x * s), lambda x: x >= 0, "a share of the spread, as in noise=0.02"),
    "spike": Kind(
        lambda x, s: Spike(x, SPIKE_SPREADS * s), lambda x: 0 <= x <= 1, "a probability, as in spike=0.05"
    ),
}


def parse_fault(spec: str, spreads: Mapping[str, float]) -> Fault:
    """spreads: each sensor's standard deviation, by name and in order."""
    name, _, text = spec.partition("=")
    if name == "stuck":
        if text not in spreads:
            raise InputError(f'--fault {spec}: there is no sensor "{text}". {suggest(text, spreads)}')
        return Stuck(list(spreads).index(text))
    if name not in KINDS:
        raise InputError(f'--fault {spec}: there is no fault "{name}". {suggest(name, [*KINDS, "stuck"])}')
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not (math.isfinite(value) and KINDS[name].accepts(value)):
        raise InputError(f"--fault {spec}: give {KINDS[name].wanted}.")
    return KINDS[name].make(value, np.array(list(spreads.values())))


class Injector:
    """Applies faults, in order, to the readings of one episode, sparing its first step."""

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

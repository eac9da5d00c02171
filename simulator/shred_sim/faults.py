"""Sensor failures to inject between a plant and its controller."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from shred_bridge.errors import InputError, suggest
from shred_sim.plant import Vector

ROUNDING_S = 1e-9


class Fault(Protocol):
    def apply(self, reading: Vector, step: int, period_s: float, rng: np.random.Generator) -> Vector: ...


@dataclass(frozen=True)
class Drop:
    """Each sensor, each step, is lost with this probability."""

    probability: float

    def apply(self, reading: Vector, step: int, period_s: float, rng: np.random.Generator) -> Vector:
        return np.where(rng.random(len(reading)) < self.probability, np.nan, reading)


@dataclass(frozen=True)
class Outage:
    """All sensors are lost from this time on."""

    start_s: float

    def apply(self, reading: Vector, step: int, period_s: float, rng: np.random.Generator) -> Vector:
        return np.full_like(reading, np.nan) if step * period_s + ROUNDING_S >= self.start_s else reading


@dataclass(frozen=True)
class Gap:
    """All sensors are lost for one step in every such interval."""

    interval_s: float

    def apply(self, reading: Vector, step: int, period_s: float, rng: np.random.Generator) -> Vector:
        before, now = ((k * period_s + ROUNDING_S) // self.interval_s for k in (step - 1, step))
        return np.full_like(reading, np.nan) if now > before else reading


KINDS: dict[str, tuple[Callable[[float], Fault], Callable[[float], bool], str]] = {
    "drop": (Drop, lambda x: 0 <= x <= 1, "a probability, as in drop=0.5"),
    "outage": (Outage, lambda x: 0 <= x < math.inf, "a time in seconds, as in outage=3.0"),
    "gap": (Gap, lambda x: 0 < x < math.inf, "an interval in seconds, as in gap=1.0"),
}


def parse_fault(spec: str) -> Fault:
    kind, _, text = spec.partition("=")
    if kind not in KINDS:
        raise InputError(f'--fault {spec}: there is no fault "{kind}". {suggest(kind, KINDS)}')
    make, accepts, wanted = KINDS[kind]
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not accepts(value):
        raise InputError(f"--fault {spec}: give {wanted}.")
    return make(value)


class Injector:
    """Applies faults to the readings of one episode, sparing its first step."""

    def __init__(self, faults: Sequence[Fault], period_s: float, rng: np.random.Generator) -> None:
        self._faults, self._period_s, self._rng = faults, period_s, rng
        self._step = 0

    def __call__(self, reading: Vector) -> Vector:
        for fault in self._faults if self._step else ():
            reading = fault.apply(reading, self._step, self._period_s, self._rng)
        self._step += 1
        return reading

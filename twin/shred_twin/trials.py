"""Trials of a controller on a twin with its set points held: its lasting offset, and its margins."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.signal import detrend

from shred_common.arrays import Float64
from shred_sim.rollout import play
from shred_twin.plant import OUTSIDE, Policy, Scenario, TwinPlant
from shred_twin.twin import Margins, Twin

GAINS = (1.1, 1.25, 1.5, 2.0, 3.0, 4.0)
DELAYS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
ENOUGH_GAIN = 1.5
OFFSET_HORIZONS = 3  # the length of a trial under load, in episodes. Its last third counts
# A loop has settled if its late swings are within this share of the logs' spread, plus twice the usual.
MAX_SWING = 0.05

Rung = TypeVar("Rung", int, float)


class Trace(NamedTuple):
    """One episode, a row for each step."""

    values: Float64  # the readings, without noise
    commands: Float64
    outside: float  # the share of its steps that left what the logs covered

    def late(self) -> "Trace":
        first = 2 * len(self.values) // 3
        return Trace(self.values[first:], self.commands[first:], self.outside)


class Offsets(NamedTuple):
    """The result of the trials under load."""

    errors: Float64  # (regulated readings,): the largest lasting error of each. Infinite if a trial diverged
    outside: float  # the most in any trial


@dataclass(frozen=True)
class Trials:
    """The trials of one controller. `new_policy` makes it anew for each."""

    twin: Twin
    new_policy: Callable[[], Policy]

    def run(self, scenario: Scenario, steps: int | None = None) -> Trace | None:
        """Play one episode. None if it diverges."""
        policy, steps = self.new_policy(), steps or self.twin.steps
        played = list(play(self._plant, scenario.vector(), lambda _, reading: policy(reading), steps))
        if len(played) < steps:
            return None
        return Trace(
            np.array([each.state.values for each in played]),
            self.twin.signals.limited(np.array([each.control for each in played], float)),
            float(np.mean([each.measures[OUTSIDE] for each in played])),
        )

    def offsets(self) -> Offsets:
        """Put a steady load on each actuator, one way and the other, and take the errors that last."""
        twin, errors, outside = self.twin, [], 0.0
        for index, load in enumerate([*np.diag(twin.stress.load), *np.diag(-twin.stress.load)]):
            scenario = Scenario(load, twin.steps // 2, index % len(twin.members), hold=True)
            if (trace := self.run(scenario, OFFSET_HORIZONS * twin.steps)) is None:
                return Offsets(np.full(len(twin.signals.regulated), np.inf), 1.0)
            errors.append(abs(twin.signals.errors(trace.late().values).mean(axis=0)))
            outside = max(outside, trace.outside)
        return Offsets(np.max(errors, axis=0), outside)

    def margins(self) -> Margins:
        """The largest of `GAINS` and of `DELAYS` with which the loop still settles, on every member."""
        if not all(self.settles(member) for member in range(len(self.twin.members))):
            return Margins(0.0, 0)
        gain = self._highest(GAINS, lambda m, gain: self.settles(m, gain) and self.settles(m, 1 / gain))
        delay = self._highest(DELAYS, lambda member, delay: self.settles(member, delay=delay))
        return Margins(gain or 1.0, delay or 0)

    def settles(self, member: int, gain: float = 1.0, delay: int = 0) -> bool:
        usual = self._usual_swings[member]
        swings = usual if (gain, delay) == (1, 0) else self._swings(member, gain, delay)
        return bool((swings <= MAX_SWING + 2 * usual.clip(max=3 * MAX_SWING)).all())

    @cached_property
    def _plant(self) -> TwinPlant:
        return TwinPlant(self.twin)

    @cached_property
    def _usual_swings(self) -> list[Float64]:
        """Those of each member as it is, which noise and friction cause."""
        return [self._swings(member, 1.0, 0) for member in range(len(self.twin.members))]

    def _swings(self, member: int, gain: float, delay: int) -> Float64:
        """How much each output and command still moves late in a trial, as a share of its logged spread."""
        twin, signals = self.twin, self.twin.signals
        trace = self.run(Scenario(twin.stress.load / 2, twin.steps // 8, member, 0, gain, delay, hold=True))
        if trace is None:
            return np.full(len(signals.outputs) + len(signals.controls), np.inf)
        values, commands, _ = trace.late()
        return np.asarray(
            detrend(np.hstack([signals.model_outputs(values), signals.command.scaled(commands)]), 0).std(
                axis=0
            )
        )

    def _highest(self, ladder: Sequence[Rung], holds: Callable[[int, Rung], bool]) -> Rung | None:
        """Bisect on the first member, and step down for any other that needs it."""
        count = bisect_left(ladder, True, key=lambda rung: not holds(0, rung))
        for member in range(1, len(self.twin.members)):
            while count and not holds(member, ladder[count - 1]):
                count -= 1
        return ladder[count - 1] if count else None


def required_margins(twin: Twin) -> Margins:
    """What a policy must stand by default: a little less than the logged controller does, up to a point."""
    gain = max((rung for rung in GAINS if rung < twin.margins.gain), default=1.0)
    return Margins(min(gain, ENOUGH_GAIN), min(twin.margins.delay // 2, 1 + twin.response_steps // 10))

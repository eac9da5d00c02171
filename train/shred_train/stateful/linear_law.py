"""The linear path of a stateful policy: a state-space controller with limits and anti-windup."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from shred_common.arrays import Float64

UNLIMITED = 1e30  # stands for infinity, which the exported graphs cannot hold
SATURATION_SHARPNESS = 1e3  # a command counts as wholly saturated once it is 1/this beyond its limit
SIGN_SHARPNESS = 1e9


class LawStep(NamedTuple):
    """What a law gives for one step, or for many."""

    wanted: Float64
    command: Float64  # within the limits
    state: Float64  # for the next step


@dataclass(frozen=True)
class LinearLaw:
    """A linear controller, in scaled units. With state x, row of readings y, and r = (y, 1):

        v  = C x + D r + the network's correction       the command that is wanted
        u  = clip(v, low, high)                          the command that is given
        Δ  = A x + B r + E s                             s: the shortfall, what was applied less u
        x′ = clip(x + gain · keep · Δ + L (u − v), floor, ceiling)

    Writing the change Δ, and not the next state, makes an integrator a row of A that is exactly zero.
    The usual kinds of anti-windup are special cases. L is back-calculation, `floor` and `ceiling` clamp
    the integrator, and `keep` is conditional integration: it is 1 unless the command is at a limit.

    Every array may have leading dimensions, which simulates many laws at once.
    """

    A: Float64  # (states, states)
    B: Float64  # (states, sensors + 1)
    C: Float64  # (controls, states)
    D: Float64  # (controls, sensors + 1)
    E: Float64  # (states, controls)
    L: Float64  # (states, controls)
    start: Float64  # (states, sensors + 1): the first state, from the first r
    owner: Float64  # (states, controls): 1 for the control that a state belongs to
    integrates: Float64  # (states,): 1 for an integrator
    hold_outward: Float64  # (states,): the share of Δ dropped at a limit, if Δ pushes further beyond it
    hold_inward: Float64  # (states,): the same, if Δ leads back
    hold_shortfall: Float64  # (states,): the same, if Δ pushes against a limit or slew limit of the rig
    floor: Float64  # (states,)
    ceiling: Float64
    low: Float64  # (controls,)
    high: Float64

    @classmethod
    def zero(cls, states: int, sensors: int, controls: int) -> "LinearLaw":
        """The law whose command is zero, with no limits. Fitting fills it in."""
        by_state, by_control = np.zeros(states), np.zeros((states, controls))
        return cls(
            A=np.zeros((states, states)),
            B=np.zeros((states, sensors + 1)),
            C=by_control.T,
            D=np.zeros((controls, sensors + 1)),
            E=by_control,
            L=by_control,
            start=np.zeros((states, sensors + 1)),
            owner=by_control,
            integrates=by_state,
            hold_outward=by_state,
            hold_inward=by_state,
            hold_shortfall=by_state,
            floor=by_state - UNLIMITED,
            ceiling=by_state + UNLIMITED,
            low=np.full(controls, -UNLIMITED),
            high=np.full(controls, UNLIMITED),
        )

    @classmethod
    def side_by_side(cls, laws: Sequence["LinearLaw"]) -> "LinearLaw":
        """One law for the controls of all these, which read the same sensors."""
        joined = {}
        for field in fields(cls):
            parts = [getattr(law, field.name) for law in laws]
            diagonal = field.name in ("A", "C", "E", "L", "owner")
            joined[field.name] = block_diag(*parts) if diagonal else np.concatenate(parts)
        return cls(**joined)

    @property
    def integrating(self) -> Float64:
        """(controls,): how many integrators each control has."""
        return self.integrates @ self.owner

    @property
    def switches(self) -> bool:
        """Whether an integrator is held at a limit, which makes the law all but discontinuous."""
        limited = (self.low > -UNLIMITED) | (self.high < UNLIMITED)
        return bool((self.hold_outward @ self.owner * limited).any())

    def first_state(self, row: Float64) -> Float64:
        return _apply(self.start, with_one(row))

    def step(
        self, state: Float64, row: Float64, correction: Float64, gain: Float64, shortfall: Float64
    ) -> LawStep:
        """Take one step. `correction`, `gain` and `shortfall` have a value for each control."""
        row = with_one(row)
        wanted = _apply(self.C, state) + _apply(self.D, row) + correction
        command = _clip(wanted, self.low, self.high)
        change = _apply(self.A, state) + _apply(self.B, row) + _apply(self.E, shortfall)
        direction = _clip(SIGN_SHARPNESS * change, -1, 1)
        pushing = direction * _apply(self.owner, _clip(SATURATION_SHARPNESS * (wanted - command), -1, 1))
        opposed = direction * _apply(self.owner, _clip(-SIGN_SHARPNESS * shortfall, -1, 1))
        keep = 1 - self.hold_outward * np.maximum(pushing, 0) + self.hold_inward * np.minimum(pushing, 0)
        keep = keep * (1 - self.hold_shortfall * np.maximum(opposed, 0))
        gain = 1 + self.integrates * _apply(self.owner, gain - 1)
        state = state + gain * keep * change + _apply(self.L, command - wanted)
        return LawStep(wanted, command, _clip(state, self.floor, self.ceiling))

    def run(self, rows: Float64, corrections: Float64, gains: Float64, shortfalls: Float64) -> LawStep:
        """Take every step of some episodes, (steps, episodes, ...), from the start."""
        if not len(self.A):
            wanted = _apply(self.D, with_one(rows)) + corrections
            return LawStep(wanted, _clip(wanted, self.low, self.high), rows[..., :0])
        state, steps = self.first_state(rows[0]), []
        for inputs in zip(rows, corrections, gains, shortfalls, strict=True):
            steps.append(self.step(state, *inputs))
            state = steps[-1].state
        return LawStep(*(np.array(column) for column in zip(*steps, strict=True)))


def with_one(rows: Float64) -> Float64:
    """Append a 1 to each row, so that a matrix can hold a constant term."""
    return np.concatenate([rows, np.ones((*rows.shape[:-1], 1))], axis=-1)


def _apply(matrix: Float64, vectors: Float64) -> Float64:
    return vectors @ matrix.T if matrix.ndim == 2 else (matrix @ vectors[..., None])[..., 0]


def _clip(values: Float64, low: Float64 | float, high: Float64 | float) -> Float64:
    return np.minimum(np.maximum(values, low), high)  # np.clip takes several times as long on small arrays

"""The structure of one control's linear law, and its gains by least squares.

While its command is off its limits, a linear controller's output is a sum of filtered, delayed and integrated
readings, plus the decay of whatever state it began that stretch with. Given the filters' poles, all of that
is linear in the unknowns. So each stretch gets a first state of its own, which is projected out, and least
squares gives the gains whatever the anti-windup was. The expert's past commands are never an input, so the
law cannot learn to copy them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import block_diag
from scipy.signal import lfilter
from scipy.sparse.linalg import splu

from shred_common.arrays import Float64
from shred_train.stateful.linear_law import LinearLaw, with_one
from shred_train.stateful.series import Series

MAX_ROWS = 30_000  # that one fit reads
MIN_STRETCH = 10  # rows. A shorter one is explained by its first state alone
AT_LIMIT = 1e-5  # in scaled units
RIDGE, NONLINEAR_RIDGE = 1e-11, 1e-7
CURVES, CURVES_BY_ERROR = 32, 8


@dataclass(frozen=True)
class Structure:
    """The states of a law, in order: delays, filters, and then integrators."""

    delays: int = 0
    poles: tuple[complex, ...] = ()  # one with an imaginary part stands for a pair
    integrators: int = 0  # in series, so 2 is a cascade
    errors: Float64 | None = None  # (errors, sensors + 1): what the first integrator may sum. None: anything
    reads_shortfall: bool = False
    nonlinear: bool = False  # see `_curved`

    @property
    def states(self) -> int:
        return self.delays + sum(2 if pole.imag else 1 for pole in self.poles) + self.integrators

    def matrices(self) -> tuple[Float64, Float64]:
        """The transition matrix of the delays and filters, and the row that sums them into the command."""
        blocks = [np.eye(self.delays, k=1)]
        blocks += [
            np.array([[p.real, -p.imag], [p.imag, p.real]] if p.imag else [[p.real]]) for p in self.poles
        ]
        return block_diag(*blocks), np.concatenate([np.arange(len(block)) == 0 for block in blocks]) * 1.0

    def responses(self, inputs: Float64) -> Float64:
        """What inputs, (steps, n), add to the command through each delay and filter: (steps, states, n)."""
        padded = np.pad(inputs, ((self.delays, 0), (0, 0)))
        parts = [padded[self.delays - delay :][: len(inputs)] for delay in range(1, self.delays + 1)]
        for pole in self.poles:
            filtered = lfilter([0, 1], [1, -pole if pole.imag else -pole.real], inputs, axis=0)
            parts += [filtered.real, -filtered.imag] if pole.imag else [filtered]
        return np.stack(parts, axis=1) if parts else np.zeros((len(inputs), 0, inputs.shape[1]))

    def free_responses(self, steps: int) -> Float64:
        """What each state's first value adds to the command: (steps, states)."""
        decays = self.responses(np.eye(steps + 1, 1))[1:, :, 0]
        return np.hstack([decays, np.arange(steps)[:, None] ** np.arange(self.integrators)])


class Regression(NamedTuple):
    """A least-squares problem from which each stretch's first state has been projected out."""

    features: Float64
    commands: Float64
    freedom: int  # rows, less the first states
    ridge: float

    def solve(self) -> Float64:
        gram = self.features.T @ self.features
        size = np.sqrt(gram.diagonal().clip(1e-9 * len(self.features) + 1e-30))
        normalised = gram / np.outer(size, size) + self.ridge * np.eye(len(gram))
        return np.asarray(np.linalg.solve(normalised, self.features.T @ self.commands / size) / size)

    def residuals(self, gains: Float64) -> Float64:
        """Scaled so that their norm is the root-mean-square error."""
        return np.asarray((self.features @ gains - self.commands) / np.sqrt(max(self.freedom, 1)))


class Stretches:
    """The stretches of some episodes in which one control is labelled and off its limits."""

    def __init__(self, episodes: Sequence[Series], control: int, low: float, high: float) -> None:
        self.control, self.low, self.high = control, low, high
        self._inputs, self._shortfalls, commands, ages, self._taken = [], [], [], [], []
        left, offset = MAX_ROWS, 0
        # A limit that was touched only once is not known as one, and yet the integrator may have been held.
        seen = np.concatenate([episode.targets[episode.labelled, control] for episode in episodes])
        low, high = max(low, seen.min()), min(high, seen.max())
        for episode in episodes:
            command = episode.targets[:, control]
            free = episode.labelled & (command > low + AT_LIMIT) & (command < high - AT_LIMIT)
            share = max(MAX_ROWS // len(episodes), MAX_ROWS // 3)
            free &= free.cumsum() <= min(share, left)
            runs = [(first, stop) for first, stop in _runs(free) if stop - first >= MIN_STRETCH]
            for first, stop in runs:
                self._taken.append(offset + np.arange(first, stop))
                commands.append(command[first:stop])
                ages.append(np.arange(stop - first))
                left -= stop - first
            if runs:
                self._inputs.append(episode.rows[: runs[-1][1]])
                self._shortfalls.append(episode.shortfall[: runs[-1][1], control, None])
                offset += runs[-1][1]
        self.rows = MAX_ROWS - left
        self.longest = max(map(len, ages), default=0)
        if self.rows:
            self._commands, self._ages = np.concatenate(commands), np.concatenate(ages)
            self._stretch = np.cumsum(self._ages == 0) - 1

    @property
    def has_shortfall(self) -> bool:
        return any(shortfall.any() for shortfall in self._shortfalls)

    def regression(self, structure: Structure) -> Regression:
        # The episodes are filtered end to end. What leaks from one to the next is part of a first state.
        rows, shortfall = np.concatenate(self._inputs), np.concatenate(self._shortfalls)
        rows_with_one = with_one(rows)
        extra = shortfall if structure.reads_shortfall else shortfall[:, :0]
        parts = [rows_with_one, structure.responses(np.hstack([rows, extra])).reshape(len(rows), -1)]
        errors = rows_with_one if structure.errors is None else rows_with_one @ structure.errors.T
        if structure.integrators == 1:
            parts += [_integral(errors), _integral(extra)]
        elif structure.integrators == 2:
            parts += [_integral(rows_with_one), _integral(extra), _integral(_integral(errors))]
        if structure.nonlinear:
            parts = [_curved(rows, errors if structure.errors is not None else errors[:, :0]), *parts]
        table = np.column_stack([np.hstack(parts)[np.concatenate(self._taken)], self._commands])

        basis = structure.free_responses(self.longest)[self._ages]
        states, stretches = basis.shape[1], self._stretch[-1] + 1
        if states:
            columns = (self._stretch[:, None] * states + np.arange(states)).ravel()
            firsts = sparse.csr_array((basis.ravel(), columns, np.arange(self.rows + 1) * states))
            gram = sparse.csc_array(firsts.T @ firsts)
            solver = splu(sparse.csc_array(gram + sparse.diags(1e-13 * gram.diagonal() + 1e-30)))
            for _ in range(2):  # the second pass removes what rounding left of the integrals' large values
                table = table - firsts @ solver.solve(firsts.T @ table)
        return Regression(
            table[:, :-1],
            table[:, -1],
            self.rows - states * stretches,
            NONLINEAR_RIDGE if structure.nonlinear else RIDGE,
        )

    def law(self, structure: Structure, gains: Float64) -> LinearLaw:
        """Arrange the gains of `regression` as a law. Its start and anti-windup are still to be fitted."""
        transition, output = structure.matrices()
        sensors, filters, extra = self._inputs[0].shape[1], len(output), int(structure.reads_shortfall)
        states = filters + structure.integrators
        direct, filtered, integrated = np.split(
            gains, [sensors + 1, sensors + 1 + filters * (sensors + extra)]
        )
        filtered = filtered.reshape(filters, sensors + extra)
        errors = np.eye(sensors + 1) if structure.errors is None else structure.errors
        A, B, E = np.zeros((states, states)), np.zeros((states, sensors + 1)), np.zeros((states, 1))
        A[:filters, :filters] = transition - np.eye(filters)
        B[:filters, :sensors], E[:filters, :extra] = filtered[:, :sensors], filtered[:, sensors:]
        if structure.integrators == 1:
            B[-1], E[-1, :extra] = integrated[: len(errors)] @ errors, integrated[len(errors) :]
        elif structure.integrators == 2:
            B[-2], E[-2, :extra] = integrated[: sensors + 1], integrated[sensors + 1 : -len(errors)]
            B[-1], A[-2, -1] = integrated[-len(errors) :] @ errors, 1.0
        return replace(
            LinearLaw.zero(states, sensors, 1),
            A=A,
            B=B,
            C=np.concatenate([output, np.arange(structure.integrators) == 0])[None],
            D=direct[None],
            E=E,
            owner=np.ones((states, 1)),
            integrates=(np.arange(states) >= filters).astype(np.float64),
            low=np.array([self.low]),
            high=np.array([self.high]),
        )


def _curved(rows: Float64, errors: Float64) -> Float64:
    """Features that stand in for the network during the search, and are then thrown away.

    They are fixed, random functions of the present readings, and the same times each error and its integral,
    as a gain schedule has. Without them a nonlinear expert would seem to need filters that it does not have.
    """
    rng = np.random.default_rng(0)
    weights = rng.normal(size=(rows.shape[1] + 1, CURVES)) * 2 / np.sqrt(rows.shape[1])
    curves = np.tanh(with_one(rows) @ weights)
    scheduled = (curves[:, :CURVES_BY_ERROR, None] * errors[:, None]).reshape(len(rows), -1)
    return np.hstack([curves, scheduled, _integral(scheduled)])


def _runs(mask: NDArray[np.bool_]) -> list[tuple[int, int]]:
    """The first and the stop index of each run of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def _integral(values: Float64) -> Float64:
    """The sum of the rows before each."""
    return np.asarray(values.cumsum(axis=0) - values)

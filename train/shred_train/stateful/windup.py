"""Fitting what least squares leaves open in one control's law: its first state, and its anti-windup.

Both are fitted by running the law along the episodes. In these runs the integrator is nudged towards the
expert's command, so that a slow drift, or a log that began in mid-operation, does not hide what happens at
a limit.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from shred_common.arrays import Float64
from shred_train.stateful.linear_law import LinearLaw
from shred_train.stateful.search import is_better
from shred_train.stateful.series import Series, stack
from shred_train.stateful.structure import AT_LIMIT

NUDGE = 0.02  # of the error, at each step
START_STEPS = 200  # of each episode, that tell its first state
STEPS_AFTER_LIMIT, MAX_STEPS = 1000, 4000
MAX_EPISODES = 24
PERTURBATION = 1e-4
ROUNDING = 3e-3  # errors below this count by their square

Unknowns = dict[str, Any]  # for some of the law's arrays, a mask of the entries to fit


class Driven(NamedTuple):
    """An episode, with what the network adds to the law at each step: both (steps, controls)."""

    series: Series
    correction: Float64
    gain: Float64


class NudgedRuns:
    """The first steps of some episodes, ready to run one control's law along."""

    def __init__(self, episodes: Sequence[Driven], control: int, law: LinearLaw) -> None:
        def steps_to_limit(series: Series) -> int | None:
            command = series.targets[:MAX_STEPS, control]
            limited = (command < law.low + AT_LIMIT) | (command > law.high - AT_LIMIT)
            found = np.flatnonzero(limited & series.labelled[:MAX_STEPS])
            return int(found[0]) if len(found) else None

        def needed(series: Series) -> int:
            limit = steps_to_limit(series)
            return START_STEPS + int(series.labelled.argmax()) if limit is None else limit + STEPS_AFTER_LIMIT

        episodes = sorted(episodes, key=lambda each: steps_to_limit(each.series) is None)[:MAX_EPISODES]
        self.saturates = steps_to_limit(episodes[0].series) is not None
        heads = [each.series.head(min(needed(each.series), MAX_STEPS)) for each in episodes]
        column = slice(control, control + 1)
        self._rows = stack([head.rows for head in heads])
        self._shortfall = stack([head.shortfall[:, column] for head in heads])
        commands = stack([head.targets[:, column] for head in heads])
        self._labelled = stack([head.labelled[:, None] for head in heads]) > 0
        # What the expert may have wanted: anything beyond a limit that it was on, and anything if unlabelled.
        self._least = np.where(self._labelled & (commands > law.low + AT_LIMIT), commands, -np.inf)
        self._most = np.where(self._labelled & (commands < law.high - AT_LIMIT), commands, np.inf)
        self._correction = stack([each.correction[: len(self._rows), column] for each in episodes])
        self._gain = stack([each.gain[: len(self._rows), column] for each in episodes])

    def residuals(self, law: LinearLaw) -> Float64:
        """(..., steps × episodes), with the law's leading dimensions.

        A large error counts by its size and not its square, so that a few odd rows decide nothing.
        """
        state, errors = law.first_state(self._rows[0]), []
        nudged = NUDGE * law.integrates * law.C[0]
        for step, row in enumerate(self._rows):
            wanted, _, state = law.step(
                state, row, self._correction[step], self._gain[step], self._shortfall[step]
            )
            errors.append(np.minimum(np.maximum(wanted, self._least[step]), self._most[step]) - wanted)
            state = state + nudged * errors[-1]
        joined = np.concatenate(np.broadcast_arrays(*errors), axis=-2)[..., 0]
        joined = np.nan_to_num(joined).clip(-1e6, 1e6)
        robust = joined / (1 + (joined / ROUNDING) ** 2) ** 0.25
        return np.asarray(robust / np.sqrt(max(self._labelled.sum(), 1)))

    def error(self, law: LinearLaw) -> float:
        return float(np.linalg.norm(self.residuals(law)))

    def fit(self, law: LinearLaw, unknowns: Unknowns) -> LinearLaw:
        """Adjust the unknown entries. One run of many laws at once gives the whole Jacobian."""
        masks = {name: np.broadcast_to(mask, getattr(law, name).shape) > 0 for name, mask in unknowns.items()}
        start = np.concatenate([getattr(law, name)[mask] for name, mask in masks.items()])
        if not len(start):
            return law

        def with_values(values: Float64) -> LinearLaw:
            arrays, used = {}, 0
            for name, mask in masks.items():
                arrays[name] = np.tile(getattr(law, name), (*values.shape[:-1], *[1] * mask.ndim))
                arrays[name][..., mask] = values[..., used : (used := used + int(mask.sum()))]
            return replace(law, **arrays)

        def jacobian(values: Float64) -> Float64:
            trials = values + PERTURBATION * np.eye(len(values) + 1, len(values), k=-1)
            base, *moved = self.residuals(with_values(trials[:, None]))
            return np.asarray(((np.array(moved) - base) / PERTURBATION).T)

        fit = least_squares(lambda x: self.residuals(with_values(x)), start, jacobian, ftol=1e-2, max_nfev=10)
        return with_values(fit.x)


def complete(
    law: LinearLaw, training: NudgedRuns, validation: NudgedRuns, zero: Float64, zero_command: float
) -> LinearLaw:
    """Give a law from least squares the first state and the anti-windup that fit the episodes best.

    `zero` is the scaled row in which every reading is physically zero.
    """
    if not len(law.A):
        return law
    integrators = law.integrates
    if integrators.any():
        law = _rebased(law, zero, zero_command)
    law = replace(law, hold_outward=integrators, hold_shortfall=integrators * (not law.E.any()))
    constants = {"start": np.outer(integrators, np.arange(len(zero) + 1) == len(zero))}
    law = min((training.fit(each, constants) for each in _starts(law, zero)), key=training.error)
    if training.saturates:
        error = training.error(law)
        for variant, unknowns in _anti_windups(law, zero_command):
            if not is_better(0.0, error):
                break
            variant = training.fit(variant, {**constants, **unknowns})
            if _is_stable_at_a_limit(variant) and is_better(fitted := training.error(variant), error, 0.9):
                law, error = variant, fitted
    emptied = replace(law, start=law.start * (1 - integrators[:, None]))
    if not is_better(training.error(law), training.error(emptied), 0.9):
        law = emptied
    general = training.fit(law, {"start": 1})
    return general if is_better(validation.error(general), validation.error(law)) else law


def _rebased(law: LinearLaw, zero: Float64, zero_command: float) -> LinearLaw:
    """Shift the integrators so that they are empty when every reading and the command are physically zero.

    Least squares cannot tell their level from the law's constant terms. Most controllers start so.
    """
    zero, B, D = np.append(zero, 1), law.B.copy(), law.D.copy()
    D[0, -1] += zero_command - law.C[0] @ next(_starts(law, zero[:-1])).start @ zero - D[0] @ zero
    if law.integrates.sum() > 1:
        B[-2, -1] -= B[-2] @ zero
    return replace(law, B=B, D=D)


def _starts(law: LinearLaw, zero: Float64) -> Iterator[LinearLaw]:
    """The usual starts: empty integrators, and filters at rest at the first reading or at zero."""
    filters = law.integrates == 0
    at_first = np.zeros_like(law.start)
    at_first[filters] = np.linalg.solve(-law.A[filters][:, filters], law.B[filters])
    at_zero = np.zeros_like(law.start)
    at_zero[:, -1] = at_first @ np.append(zero, 1)
    yield replace(law, start=at_first)
    if filters.any():
        yield replace(law, start=at_zero)


def _anti_windups(law: LinearLaw, zero_command: float) -> Iterator[tuple[LinearLaw, Unknowns]]:
    """Other kinds than conditional integration, simplest first, each with the entries to be fitted."""
    integrators, nothing = law.integrates, np.zeros_like(law.integrates)
    last = integrators * law.C[0]  # the integrator that feeds the command
    linear = replace(law, hold_outward=nothing)
    if integrators.any():
        yield replace(law, hold_inward=integrators), {}
        yield linear, {}
        if integrators.sum() > 1:
            yield replace(law, hold_outward=last), {}
        for rate in 0.05, 0.5:
            yield replace(linear, L=rate * last[:, None]), {"L": last[:, None]}
        floor, ceiling = (
            np.where(last, law.low - zero_command, law.floor),
            np.where(last, law.high - zero_command, law.ceiling),
        )
        yield (
            replace(linear, floor=floor, ceiling=ceiling),
            {"floor": abs(floor) < 1e6, "ceiling": abs(ceiling) < 1e6},
        )
    if len(last) > last.sum():  # as an observer does, which is told the command after its limits
        yield replace(linear, L=0.1 * last[:, None]), {"L": 1}


def _is_stable_at_a_limit(law: LinearLaw) -> bool:
    return bool(abs(np.linalg.eigvals(np.eye(len(law.A)) + law.A - law.L @ law.C)).max() < 1 + 1e-9)

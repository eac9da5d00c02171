"""The search for a twin's dynamics: linear first, with a network only where held-out rows say it helps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np

from shred_common.arrays import Float64
from shred_twin.dynamics import MAX_OUTPUT, Dynamics
from shred_twin.identify.regression import regress
from shred_twin.identify.simulation_error import FOLDS, Fit, SimulationError

MAX_ORDER, RATES, STARTS = 6, 6, 4  # for each order, the most promising of the rates are refined
FIRST_ORDER = 3
DELAYS = (0, 1, 2, 3, 4, 6, 8, 11, 15, 20, 27, 36, 48)
WORTHWHILE = 0.9  # more terms, or a network, must cut the squared error to this share
AS_GOOD = 1.15  # the ensemble draws on structures whose squared error is within this factor of the best
MAX_UNITS = 8  # of the network's one hidden layer
DECAY = 1e-2  # the price of a squared weight of the network, as a share of the linear model's error
FEW_ROWS = 3000  # with fewer, networks differ enough for a second one on each fold to pay


@dataclass(frozen=True)
class Search:
    """One search. `response_steps` is roughly how long the outputs take to change."""

    errors: SimulationError
    response_steps: int
    limits: Float64  # (2, outputs): where the outputs saturate

    @classmethod
    def of(cls, errors: SimulationError, response_steps: int, apparent: Float64) -> "Search":
        """From a first fit, whiten the error, and keep those `apparent` limits that clearly lower it."""
        search = cls(errors, response_steps, MAX_OUTPUT * np.sign([[-1.0], [1.0]] + 0 * apparent))
        fit = search._refined(search._starts(FIRST_ORDER)[0])
        search = replace(search, errors=errors.whitened(fit, response_steps // 10))
        fit = search._refined(fit)
        for place in map(tuple, np.argwhere(abs(apparent) < MAX_OUTPUT)):
            low, high = limits = search.limits.copy()
            limits[place] = apparent[place]
            limited = search._refined(fit._replace(dynamics=replace(fit.dynamics, low=low, high=high)))
            if limited.error < WORTHWHILE * fit.error:
                fit, search = limited, replace(search, limits=limits)
        return search

    def linear(self) -> list[Fit]:
        """The linear models that fit about as well as any: that of the lowest order worth having first."""
        fits: list[Fit] = []
        best = None
        for order in range(1, MAX_ORDER + 1):
            first, *others = sorted(
                map(self._refined, self._starts(order)[:STARTS]), key=lambda fit: fit.error
            )
            fits += [first := self._with_best_delay(first), *others]
            if best is None or self._is_worthwhile(first, best):
                best = first
            elif order >= best.dynamics.order + 2:
                break
        assert best
        fits = [fit for fit in fits if fit is not best and fit.error < AS_GOOD * best.error]
        return [best, *sorted(fits, key=lambda fit: (fit.dynamics.order, fit.error))]

    def ensemble(self, linear: Sequence[Fit]) -> list[Fit]:
        """Fit a member without each fold, and give them networks if that lowers the error on those folds."""
        members = [self.errors.refine(fit, 10, fold) for fold, fit in zip(range(FOLDS), cycle(linear))]
        # A network sees only what the filters hold: the fewer and the slower they are, the better it learns.
        bases = sorted(linear, key=lambda fit: (fit.dynamics.order, fit.dynamics.rate))
        if self._with_network(bases[0], 0).error > WORTHWHILE * bases[0].error:
            return members
        few_rows = sum(map(len, self.errors.outputs)) < FEW_ROWS
        groups = [
            [self._with_network(base, fold) for fold in range(FOLDS)]
            for base in bases[: 4 if few_rows else 2]
        ]
        groups = sorted(groups, key=lambda group: self._held_out(group).mean())[: 2 if few_rows else 1]
        gains = [self._held_out(group) - self._held_out(members) for group in groups]
        fitted = np.mean([fit.error for fit in groups[0]]) / np.mean([fit.error for fit in members])
        if not max(np.exp(np.mean(gains)), fitted) < WORTHWHILE:
            return members
        # A network that fails on its fold lacks what only that fold shows, so it is given all the rows.
        return [
            self.errors.refine(fit, 15, decay=DECAY * linear[0].error) if gain > 0 else fit
            for group, by_fold in zip(groups, gains, strict=True)
            for fit, gain in zip(group, by_fold, strict=True)
        ]

    def _is_worthwhile(self, larger: Fit, smaller: Fit) -> bool:
        """By Akaike's criterion, taking each output to give one independent value in each response time."""
        values = sum(each.size for each in self.errors.outputs) / self.response_steps
        extra = larger.dynamics.linear.size - smaller.dynamics.linear.size
        return bool(larger.error < min(WORTHWHILE, np.exp(-2 * extra / values)) * smaller.error)

    def _held_out(self, fits: Sequence[Fit]) -> Float64:
        """For the fit without each fold, the mean logarithm of its error over that fold's blocks."""
        return np.array([np.log(self.errors.by_block(fit, fold)).mean() for fold, fit in enumerate(fits)])

    def _with_network(self, fit: Fit, fold: int) -> Fit:
        features, outputs = fit.dynamics.linear.shape
        units = min(2 + 2 * outputs, MAX_UNITS)
        hidden = np.random.default_rng(fold).normal(size=(features, units)) / np.sqrt(features)
        dynamics = replace(fit.dynamics, hidden=hidden, readout=np.zeros((units, outputs)))
        return self.errors.refine(fit._replace(dynamics=dynamics), 30, fold, DECAY * fit.error)

    def _refined(self, start: Fit) -> Fit:
        return self.errors.refine(start, 20)

    def _with_best_delay(self, fit: Fit) -> Fit:
        """Move to a shorter or a longer delay for as long as that helps."""
        for direction in (-1, 1):
            while 0 <= (place := DELAYS.index(fit.dynamics.delay) + direction) < len(DELAYS):
                moved = self._refined(fit._replace(dynamics=replace(fit.dynamics, delay=DELAYS[place])))
                if not moved.error < 0.99 * fit.error:
                    break
                fit = moved
        return fit

    def _starts(self, order: int) -> list[Fit]:
        """For each rate, the model whose delay predicts one step best. The best simulation comes first."""
        delays = [delay for delay in DELAYS if delay <= self.response_steps]
        starts = []
        for rate in np.geomspace(1, min(1 / self.response_steps, 0.5), RATES).tolist():
            dynamics, _ = min(
                (self._one_step(order, rate, delay) for delay in delays), key=lambda each: each[1]
            )
            starts.append(self.errors.start(dynamics))
        return sorted(starts, key=lambda fit: fit.error)

    def _one_step(self, order: int, rate: float, delay: int) -> tuple[Dynamics, float]:
        """The linear model that best predicts one step ahead, and the logarithm of its error."""
        logs = list(zip(self.errors.outputs, self.errors.inputs, strict=True))
        outputs, inputs = (array.shape[1] for array in logs[0])
        no_network = np.zeros((order * (outputs + inputs) + 1, 0)), np.zeros((0, outputs))
        blank = Dynamics(order, rate, delay, np.zeros(0), *no_network, *self.limits)
        features, targets = [], []
        for y, u in logs:
            settled = 1 + min(round(order / rate) + self.response_steps // 2, len(y) // 5)
            features.append(blank.along(y, u, u[0]).filters[settled:])
            targets.append(y[settled:])
        linear, variances = regress(np.vstack(features), np.vstack(targets))
        return replace(blank, linear=linear), float(np.log(variances + 1e-30).sum())

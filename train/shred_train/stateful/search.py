"""The search for the simplest linear law that explains one control: its delays, poles and integrators."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from shred_common.arrays import Float64
from shred_train.stateful.structure import Stretches, Structure

MAX_STATES = 7
WORTHWHILE = 0.8  # one more state must cut the validation error to this share
NEGLIGIBLE = 2e-4  # an error below this share of the command's spread is as good as none
EXACT = 3e-3  # with an error below this, the expert is taken to be linear
MAX_PAIRS = 8  # that are tried as a reading and its set point

Pair = tuple[int, int]  # the indices of two sensors


class Candidate(NamedTuple):
    """A structure with its fitted gains."""

    structure: Structure
    gains: Float64
    error: float  # on the validation stretches, as a share of the command's spread
    pairs: tuple[Pair, ...] = ()  # the differences that it integrates, if it integrates nothing else


@dataclass(frozen=True)
class Search:
    """A greedy search. Gains and poles are fitted on `training`, and structures compared on `validation`."""

    training: Stretches
    validation: Stretches
    offset: Float64  # of the sensors' scaling
    scale: Float64
    setpoints: Sequence[Pair]  # those that the user gave
    max_states: int = MAX_STATES

    def best(self) -> Candidate:
        """The structure that explains most for its size, with its linear gains."""
        found: list[Candidate] = []
        for nonlinear, reads_shortfall, integrators in product((False, True), (False, True), (0, 1, 2)):
            if self.training.has_shortfall or not reads_shortfall:
                candidate = self._best_like(Structure(0, (), integrators, None, reads_shortfall, nonlinear))
                if not integrators or self._integrates_usefully(candidate):
                    found.append(candidate)
            if integrators == 2 and min(each.error for each in found) < EXACT:
                break
        best = min(found, key=_penalised_error)
        return best._replace(gains=self._linear_gains(best))

    def _linear_gains(self, candidate: Candidate) -> Float64:
        """Its gains refitted without the nonlinear features, but for those of the shortfall.

        Left free, they would stand in for the missing features, and could turn tracking into divergence.
        """
        linear = replace(candidate.structure, nonlinear=False)
        regression = self.training.regression(linear)
        if not linear.reads_shortfall:
            return regression.solve()
        features, gains = regression.features, candidate.gains[-regression.features.shape[1] :].copy()
        places = np.arange(1.0, len(gains) + 1)
        kept = np.isin(places, self.training.law(linear, places).E)
        rest = regression.commands - features[:, kept] @ gains[kept]
        gains[~kept] = regression._replace(features=features[:, ~kept], commands=rest).solve()
        return gains

    def _integrates_usefully(self, candidate: Candidate) -> bool:
        """Whether it gains by what it sums, and not just by each stretch having a level of its own."""
        idle = self.fit(replace(candidate.structure, errors=np.zeros((0, len(self.scale) + 1))))
        return is_better(candidate.error, idle.error)

    def _best_like(self, simplest: Structure) -> Candidate:
        if not simplest.integrators:
            return self._grown(self.fit(simplest))
        grown = self._grown(self._with_setpoints(simplest))
        if grown.pairs and not is_better(0.0, grown.error):
            return grown
        return self._grown(self._with_setpoints(grown.structure))

    def fit(self, structure: Structure) -> Candidate:
        gains = self.training.regression(structure).solve()
        error = np.linalg.norm(self.validation.regression(structure).residuals(gains))
        return Candidate(structure, gains, float(error))

    def _residuals(self, structure: Structure) -> Float64:
        regression = self.training.regression(structure)
        return regression.residuals(regression.solve())

    def _grown(self, best: Candidate) -> Candidate:
        """Add a delay, a real pole or a pair of poles for as long as that is worthwhile."""
        while best.structure.states < self.max_states and is_better(0.0, best.error):
            grown = best
            for options in self._extensions(best.structure):
                start = min(options, key=lambda option: float(np.linalg.norm(self._residuals(option))))
                candidate = self.fit(self._with_best_poles(start))._replace(pairs=best.pairs)
                if _penalised_error(candidate) < _penalised_error(grown):
                    grown = candidate
                if not is_better(0.0, grown.error):
                    break
            if grown is best:
                break
            best = grown
        return best

    def _extensions(self, structure: Structure) -> Iterator[list[Structure]]:
        """Groups of larger structures, the simplest group first. Each is a grid from which to refine one."""
        for more in 1, 2:
            yield [replace(structure, delays=structure.delays + more)]
        radii = np.exp(-1 / np.geomspace(1, self._slowest, 6))
        yield [replace(structure, poles=(*structure.poles, complex(radius))) for radius in (-0.5, *radii)]
        pairs = [radius * np.exp(1j * turns * (1 - radius)) for radius in radii[:5] for turns in (1, 4)]
        yield [replace(structure, poles=(*structure.poles, complex(pole))) for pole in pairs]

    @property
    def _slowest(self) -> float:
        """The longest time constant, in steps, that the stretches can tell from an integrator."""
        return max(self.training.longest / 4, 2.0)

    def _with_best_poles(self, structure: Structure) -> Structure:
        """Refine the poles by variable projection: the gains are solved anew for each trial."""
        if not structure.poles:
            return structure
        poles, largest = np.array(structure.poles), np.exp(-1 / self._slowest)
        paired = poles.imag != 0

        def moved(parameters: Float64) -> Structure:
            moved = largest * np.tanh(parameters[: len(poles)]).astype(complex)
            moved[paired] *= np.exp(1j * np.exp(parameters[len(poles) :].clip(-12, 1.1)))
            return replace(structure, poles=tuple(moved.tolist()))

        radii = (np.where(paired, abs(poles), poles.real) / largest).clip(-0.999, 0.999)
        start = np.concatenate([np.arctanh(radii), np.log(abs(np.angle(poles[paired])))])
        fit = least_squares(
            lambda x: self._residuals(moved(x)), start, diff_step=1e-4, ftol=1e-2, max_nfev=12
        )
        return moved(fit.x)

    def _with_setpoints(self, structure: Structure) -> Candidate:
        """Integrate only differences between readings and their set points, if that fits about as well.

        The loop then rests only where those are equal, however inexact the gains are.
        """
        free = self.fit(replace(structure, errors=None))
        chosen: list[Pair] = []
        best, pairs = None, list(self.setpoints) or self._likely_pairs(structure)
        while pairs:
            trials = [self._fit_pairs(free.structure, [*chosen, pair]) for pair in pairs]
            trial = min(trials, key=lambda trial: trial.error)
            if best and not is_better(trial.error, best.error):
                break
            best, chosen = trial, list(trial.pairs)
            pairs = [pair for pair in pairs if pair not in chosen]
        tolerance = 3.0 if self.setpoints else 1.5
        return best if best and best.error < tolerance * free.error + NEGLIGIBLE else free

    def _fit_pairs(self, structure: Structure, pairs: list[Pair]) -> Candidate:
        physical = np.column_stack([np.diag(self.scale), self.offset])
        errors = np.array(
            [(physical[second] - physical[first]) / self.scale[first] for first, second in pairs]
        )
        return self.fit(replace(structure, errors=errors))._replace(pairs=tuple(pairs))

    def _likely_pairs(self, structure: Structure) -> list[Pair]:
        """Pairs of readings that the first integrator sums with nearly opposite gains, the largest first."""
        linear = self.fit(replace(structure, errors=None, nonlinear=False))
        scaled = self.training.law(linear.structure, linear.gains).B[-1, :-1]
        gains = scaled / self.scale
        pairs = [
            (i, j)
            for i, j in combinations(range(len(gains)), 2)
            if abs(gains[i] + gains[j]) < 0.5 * max(abs(gains[i]), abs(gains[j]))
        ]
        return sorted(pairs, key=lambda pair: -min(abs(scaled[list(pair)])))[:MAX_PAIRS]


def _penalised_error(candidate: Candidate) -> float:
    structure = candidate.structure
    extras = (
        structure.reads_shortfall + structure.nonlinear + (structure.integrators > 0 and not candidate.pairs)
    )
    filters = structure.states - structure.integrators
    size = filters * (2 if structure.nonlinear else 1) + structure.integrators**2 + extras
    return float(np.hypot(candidate.error, NEGLIGIBLE) / WORTHWHILE**size)


def is_better(error: float, incumbent: float, share: float = WORTHWHILE) -> bool:
    """Whether an error is enough smaller than another to be worth a more complex model."""
    return bool(np.hypot(error, NEGLIGIBLE) < share * np.hypot(incumbent, NEGLIGIBLE))

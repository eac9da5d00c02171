"""Fitting a stateful policy's linear law, one command at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from shred_train.stateful.linear_law import LinearLaw
from shred_train.stateful.model import StatefulModel
from shred_train.stateful.search import EXACT, MAX_STATES, Candidate, Pair, Search, is_better
from shred_train.stateful.series import Series
from shred_train.stateful.structure import Stretches, Structure
from shred_train.stateful.windup import Driven, NudgedRuns, complete

MIN_ROWS_PER_GAIN = 5
MAX_FILTER_GAINS = 64  # states times sensors, which bounds the time that the search takes


class FittedLaw(NamedTuple):
    """One command's law from least squares, still without its start and anti-windup."""

    law: LinearLaw
    found: Candidate | None = None  # None where there was nothing to fit

    @property
    def is_exact(self) -> bool:
        return self.found is not None and self.found.error < EXACT and not self.found.structure.nonlinear


@dataclass(frozen=True)
class LinearFit:
    """The linear fit of a model to some episodes. The model gives the scaling and the limits."""

    model: StatefulModel
    training: Sequence[Series]
    validation: Sequence[Series]

    def search(self, control: int, setpoints: Sequence[Pair], max_states: int = MAX_STATES) -> FittedLaw:
        """Find one command's structure and gains."""
        low, high = self.model.law.low[control], self.model.law.high[control]
        training, validation = (
            Stretches(part, control, low, high) for part in (self.training, self.validation)
        )
        sensors = len(self.model.first_row)
        max_states = min(max_states, MAX_FILTER_GAINS // sensors)
        if not max_states or training.rows < MIN_ROWS_PER_GAIN * (sensors + 1):
            return self.nothing(control)
        offset, scale = (np.array(self.model.manifest.scaling[key]) for key in ("offset", "scale"))
        search = Search(
            training, validation if validation.rows else training, offset, scale, setpoints, max_states
        )
        found = search.best()
        fitted = FittedLaw(training.law(found.structure, found.gains), found)
        if found.structure.states and not found.structure.integrators and not fitted.is_exact:
            # Slow filters can fit stretches whose first state is free, and yet not be started well.
            static = search.fit(Structure())
            simpler = FittedLaw(training.law(static.structure, static.gains), static)
            if not is_better(self._error(control, fitted.law), self._error(control, simpler.law), 1.0):
                return simpler
        return fitted

    def reads_shortfall(self, laws: Sequence[FittedLaw]) -> bool:
        """Whether the expert took notice of what was applied: linearly, or by holding an integrator."""
        if not any(series.shortfall.any() for series in self.training):
            return False
        if any(each.law.E.any() for each in laws):
            return True
        ignoring = self.without_shortfall()
        return any(
            is_better(self._error(index, law), ignoring._error(index, law))
            for index, (law, _) in enumerate(laws)
            if law.integrates.any()
        )

    def without_shortfall(self) -> "LinearFit":
        parts = (self.training, self.validation)
        return LinearFit(
            self.model, *([replace(s, shortfall=0 * s.shortfall) for s in part] for part in parts)
        )

    def nothing(self, control: int) -> FittedLaw:
        """The law that leaves a command to the network, but for its limits."""
        limits = {name: getattr(self.model.law, name)[control, None] for name in ("low", "high")}
        return FittedLaw(replace(LinearLaw.zero(0, len(self.model.first_row), 1), **limits))

    def completed(self, laws: Sequence[FittedLaw]) -> LinearLaw:
        """Join the laws, each with the start and anti-windup that fit best beside the model's network."""
        driven = self._driven() if any(len(each.law.A) for each in laws) else ()
        return LinearLaw.side_by_side(
            [self._complete(index, each.law, driven) for index, each in enumerate(laws)]
        )

    def _driven(self) -> list[list[Driven]]:
        parts = (self.training, self.validation)
        return [[Driven(series, *self.model.network_terms(series)) for series in part] for part in parts]

    def _complete(self, control: int, law: LinearLaw, driven: Sequence[list[Driven]]) -> LinearLaw:
        if not len(law.A):
            return law
        model = self.model
        training, validation = (NudgedRuns(part, control, law) for part in driven)
        zero = model.scaled(np.zeros(len(model.first_row)))
        return complete(law, training, validation, zero, -model.offset[control] / model.scale[control])

    def _error(self, control: int, law: LinearLaw) -> float:
        driven = self._driven()
        return NudgedRuns(driven[1], control, law).error(self._complete(control, law, driven))

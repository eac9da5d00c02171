"""Training the encoder that the settings name, or finding out which of the two suits the data."""

import logging
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from shred_data.dataset import Split
from shred_data.offline_errors import offline_errors
from shred_train.evaluation import predict
from shred_train.fit.checkpoints import CheckpointStore
from shred_train.fit.rounds import Rounds
from shred_train.fit.simulator import GOOD_COST_RATIO, Simulator
from shred_train.model.build import Description, as_windows, prepare, within_max_weights
from shred_train.settings import Settings
from shred_train.stateful.model import AnyModel, StatefulModel
from shred_train.stateful.pipeline import integrating_controls, train_stateful
from shred_train.summary import EncoderSummary, RoundResult

# A stateful policy that is this good leaves a windowed one too little to gain for the time that it takes.
GOOD_ERROR = 0.01

log = logging.getLogger(__name__)


class Trained(NamedTuple):
    """One encoder's trained policy."""

    model: AnyModel
    settings: Settings  # as they were used
    rounds: list[RoundResult]


@dataclass(frozen=True)
class EncoderChoice:
    """One training job. It chooses on validation data only, and in closed loop where there is a plant."""

    description: Description
    parts: Split
    settings: Settings
    checkpoints: CheckpointStore
    simulator: Simulator[AnyModel] | None

    def train(self) -> tuple[Trained, EncoderSummary]:
        if self.settings.encoder == "window":
            self._warn_of_memory()
            trained, reason = self._window(), "the settings ask for it"
        elif self.settings.encoder == "stateful":
            trained, reason = self._stateful(), "the settings ask for it"
        else:
            trained, reason = self._better()
        return trained, {"name": trained.model.manifest.encoder, "reason": reason}

    def _better(self) -> tuple[Trained, str]:
        """The stateful encoder is trained first, because it is the quicker."""
        stateful = self._stateful()
        score = self._score(stateful)
        if (
            isinstance(stateful.model, StatefulModel)
            and stateful.model.law.integrates.any()
            and not self.simulator
        ):
            return stateful, "the expert integrates, which no window of readings can"
        measure, shown = (
            ("closed-loop cost over the expert's", "{:.3f}")
            if self.simulator
            else ("validation error", "{:.2%}")
        )
        if score < (GOOD_COST_RATIO if self.simulator else GOOD_ERROR):
            return stateful, f"its {measure} is {shown.format(score)}, which leaves a window little to gain"
        window = self._window()
        ranked = sorted([(score, stateful), (self._score(window), window)], key=lambda pair: pair[0])
        best, other = (shown.format(score) for score, _ in ranked)
        return ranked[0][1], f"its {measure} is {best}, and the other's {other}"

    def _score(self, trained: Trained) -> float:
        if self.simulator:
            score = next(each["score"] for each in trained.rounds if each["kept"])
        else:
            errors = offline_errors(partial(predict, trained.model), self.parts.validation)
            score = max(errors[output.name]["relative_l2"] for output in trained.model.manifest.controls)
        return float(np.nan_to_num(score, nan=np.inf))

    def _stateful(self) -> Trained:
        model, settings, rounds = train_stateful(
            self.description, self.parts, self.settings, self.checkpoints, self.simulator
        )
        return Trained(model, replace(settings, encoder="stateful"), rounds)

    def _window(self) -> Trained:
        settings = replace(within_max_weights(self.description.manifest, self.settings), encoder="window")
        torch.manual_seed(settings.seed)
        model, windows = prepare(self.description, self.parts.train, settings)
        validation = as_windows(model, self.parts.validation)
        return Trained(
            model,
            settings,
            Rounds(model, windows, validation, settings, self.checkpoints, self.simulator).run(),
        )

    def _warn_of_memory(self) -> None:
        for name in integrating_controls(self.description, self.parts, self.settings):
            log.warning(
                'The expert integrates an error into "%s", and a window of readings cannot. Under a load '
                "that the logs did not show, this policy will keep an offset. Give --encoder stateful.",
                name,
            )

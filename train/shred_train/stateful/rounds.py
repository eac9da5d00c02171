"""The training of a stateful policy: its linear parts first, and then rounds that fit its network.

Round 0 is the linear parts alone. Where they explain the expert, and nothing is to be estimated, that is the
whole policy. The later rounds are those of `shred_train.fit.rounds`: behaviour cloning, and then also lost
readings and DAgger rollouts.
"""

import logging
import math
import zlib
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from shred_train.fit.checkpoints import CheckpointStore
from shred_train.fit.simulator import (
    DIVERGED_DEVIATIONS,
    GOOD_COST_RATIO,
    WORST_SCORE,
    Simulator,
    report_cost_ratio,
)
from shred_train.model.shred import encode
from shred_train.model.windows import Kind
from shred_train.settings import Settings
from shred_train.stateful.build import check_weights, new_network
from shred_train.stateful.fit_linear import FittedLaw, LinearFit
from shred_train.stateful.fit_network import BATCH_ROWS, Plan, fit_network
from shred_train.stateful.gaps import with_gaps
from shred_train.stateful.model import StatefulModel
from shred_train.stateful.series import Series
from shred_train.summary import RoundResult

EPOCHS, MIN_UPDATES, MAX_UPDATES = 1200, 1200, 10_000  # by default, in all rounds together
MAX_DRIFT, DRIFT_WEIGHT = 2.0, 0.02  # see `Simulator.drift`
WORTH_A_NETWORK = 0.9  # without a plant, it must cut the linear law's error to this share

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class StatefulRounds:
    """The rounds of one training run. Each is saved when it ends, so an interrupted run loses one at most."""

    linear: LinearFit
    laws: Sequence[FittedLaw]
    settings: Settings
    checkpoints: CheckpointStore
    simulator: Simulator[StatefulModel] | None

    def run(self) -> tuple[StatefulModel, list[RoundResult]]:
        """Return the best round's model, and the result of each round."""
        model = replace(self.linear.model, law=self.linear.completed(self.laws))
        check_weights(model, self.settings.max_weights)
        models, history = [], []
        if not model.manifest.estimates and all(each.found for each in self.laws):
            models.append(model)
            history.append(self._scored(model, 0, 0, ([], [])))
        is_exact = bool(models) and all(each.is_exact for each in self.laws)
        if not is_exact or (self.simulator and history[0]["score"] >= GOOD_COST_RATIO):
            self._seed("Network")
            network = new_network(model, self.laws, self.linear.training, self.settings.max_weights)
            model, rollouts = replace(model, network=network), []
            for number, updates in enumerate(self._updates_by_round() if network else [], 1):
                if number > 1 and self.simulator and self.settings.relabel:
                    rollouts += self._rollouts(self.simulator, model, number)
                fit = partial(self._fit, model, number, updates, rollouts)
                arrays, curves = self.checkpoints.once(f"Stateful {number}", fit)
                arrays = {name: tensor.numpy() for name, tensor in arrays.items()}
                model = StatefulModel.from_arrays(model.manifest, model.bases, model.points, arrays)
                models.append(model)
                history.append(self._scored(model, number, len(rollouts), curves))
        handicap = 1.0 if self.simulator else WORTH_A_NETWORK
        scores = [each["score"] * (1.0 if each["round"] else handicap) for each in history]
        best = int(np.argmin(scores))
        history[best]["kept"] = True
        if history[best].get("drift", 1.0) > MAX_DRIFT:
            log.warning(
                "The stateful policy drifts, or diverges, in runs much longer than an episode. More --rounds "
                "may help. Check it with `shred_edge.score(steps=...)` for as long as you mean to run it."
            )
        return models[best], history

    @property
    def _rows(self) -> int:
        return sum(int(each.labelled.sum()) for each in self.linear.training)

    def _updates_by_round(self) -> list[int]:
        """The first round gets twice as many updates as each of the others."""
        settings = self.settings
        updates = (settings.epochs or EPOCHS) * self._rows / BATCH_ROWS
        later = (updates if settings.epochs else np.clip(updates, MIN_UPDATES, MAX_UPDATES)) / (
            settings.rounds + 1
        )
        return [math.ceil(2 * later)] + [math.ceil(later)] * (settings.rounds - 1)

    def _fit(self, model: StatefulModel, number: int, updates: int, rollouts: list[Series]) -> Any:
        """Fit a copy of the network. Returns the model's arrays as tensors, and the learning curves."""
        self._seed(f"Round {number}")
        model, first_offline = (
            replace(model, network=deepcopy(model.network)),
            number == 1 and not self.simulator,
        )
        plan = Plan(number, updates, lose_readings=not first_offline, keep_best=first_offline)
        curves = fit_network(model, [*self.linear.training, *rollouts], self.linear.validation, plan)
        if model.law.integrates.any():  # their level was left open, so the start must be fitted again
            model = replace(model, law=replace(self.linear, model=model).completed(self.laws))
        return {name: torch.tensor(array) for name, array in model.arrays().items()}, curves

    def _scored(self, model: StatefulModel, number: int, relabelled: int, curves: Any) -> RoundResult:
        result: RoundResult = {
            "round": number,
            "epochs": curves[0][-1]["update"] * BATCH_ROWS / self._rows if number else 0,
            "relabelled": relabelled,
            "kept": False,
            "policy": curves[0],
            "forecaster": curves[1],
            "score": 0.0,
        }
        if self.simulator:
            ratio = self.checkpoints.once(
                f"Stateful cost {number}", partial(self.simulator.cost_ratio, model)
            )
            report_cost_ratio(number, ratio)
            ratio = ratio if math.isfinite(ratio) else WORST_SCORE
            if not self.settings.relabel:  # the expert is too slow to ask about long episodes
                return {**result, "score": ratio, "cost_ratio": ratio}
            drift = self.checkpoints.once(f"Stateful drift {number}", partial(self.simulator.drift, model))
            return {
                **result,
                "score": ratio + DRIFT_WEIGHT * (drift - 1),
                "cost_ratio": ratio,
                "drift": drift,
            }
        self._seed("Validation")
        complete = self.linear.validation
        error = math.sqrt(command_error(model, complete) * command_error(model, with_gaps(model, complete)))
        log.info("Round %d has a validation error of %.2g.", number, error)
        return {**result, "score": error}

    def _rollouts(
        self, simulator: Simulator[StatefulModel], model: StatefulModel, number: int
    ) -> list[Series]:
        """The round's rollouts, each cut off where it diverges."""

        def collect() -> list[list[torch.Tensor]]:
            found = []
            for rollout in simulator.rollouts(model, number):
                targets = (
                    encode(model.manifest.outputs, model.bases, rollout.fields) - model.offset
                ) / model.scale
                arrays = [model.scaled(rollout.policy_inputs), model.scaled(rollout.readings), targets]
                if steps := int((abs(np.hstack(arrays)).max(axis=1) < DIVERGED_DEVIATIONS).cumprod().sum()):
                    found.append([torch.tensor(array[:steps]) for array in arrays])
            return found

        series = []
        for tensors in self.checkpoints.once(f"Stateful rollouts {number}", collect):
            rows, readings, targets = (tensor.numpy() for tensor in tensors)
            shortfall, labelled = np.zeros((len(rows), model.controls)), np.ones(len(rows), bool)
            series.append(
                Series(
                    rows, (rows != readings) * 1.0, readings, shortfall, targets, labelled, Kind.RELABELLED
                )
            )
        return series

    def _seed(self, stage: str) -> None:
        torch.manual_seed(zlib.crc32(f"{self.settings.seed} {stage}".encode()))


def command_error(model: StatefulModel, episodes: Sequence[Series]) -> float:
    """The root-mean-square error of the commands in a free run, in their scaled units.

    An integrator's level is left out, for a log may have begun with any, and the closed loop corrects it.
    """
    lossy = [np.where(each.missing > 0, np.nan, each.readings) for each in episodes]
    errors = []
    with np.errstate(all="ignore"):
        for series, run in zip(
            episodes, model.run(lossy, [each.shortfall for each in episodes]), strict=True
        ):
            error = (run.coefficients - series.targets)[series.labelled, : model.controls]
            if len(error):
                errors.append(error - (model.law.integrating > 0) * np.median(error, axis=0))
        return float(np.nan_to_num(np.sqrt(np.mean(np.concatenate(errors) ** 2)), nan=1e6).clip(0, 1e6))

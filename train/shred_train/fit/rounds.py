"""The outer loop of training: rounds that each fit both networks, and are then scored.

The first round is behaviour cloning: supervised learning of the expert's commands. A cloned policy has
never seen its own mistakes, so later rounds add them. They add windows in which forecasts stand for lost
readings. With a simulator they also add the policy's own rollouts, labelled by the expert, which is
DAgger (dataset aggregation).
"""

import logging
import math
import zlib
from collections.abc import Callable
from copy import deepcopy
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from shred_train.fit.checkpoints import CheckpointStore
from shred_train.fit.losses import Objective, forecast_objective, policy_objective
from shred_train.fit.sensor_dropout import with_gaps
from shred_train.fit.simulator import DIVERGED_DEVIATIONS, WORST_SCORE, Simulator, report_cost_ratio
from shred_train.fit.trainer import BATCH_SIZE, Stage, fit
from shred_train.model.shred import Model, encode
from shred_train.model.windows import Kind, Windows
from shred_train.recipes import RECIPES, Recipe
from shred_train.settings import Settings
from shred_train.summary import LearningCurve, RoundResult

# Bounds on the default length, in rows read: a small set needs many passes, and a long log repeats itself.
MIN_ROWS, MAX_ROWS = 4_000_000, 14_000_000
MAX_WINDOWS = 40_000  # in one round: about as many as its updates can visit a few times
MAX_VALIDATION_WINDOWS = 4_000
WINDOWS_PER_GAP_WINDOW = 3  # one window with gaps is added for so many without

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Rounds:
    """The rounds of one training run. The names of stages are seeds and checkpoint names: keep them."""

    model: Model
    training: Windows
    validation: Windows
    settings: Settings
    checkpoints: CheckpointStore
    simulator: Simulator[Model] | None

    def run(self) -> list[RoundResult]:
        """Train, leave the best round's weights in the model, and return the result of each round."""
        networks = torch.nn.ModuleList([self.model.policy, self.model.forecaster])
        history: list[RoundResult] = []
        rollouts: list[Windows] = []
        for number, updates in enumerate(self._updates_by_round(), 1):
            if number > 1 and self.simulator and self.settings.relabel:
                collect = partial(self._collect_rollouts, self.simulator, number)
                rollouts += [Windows(**part) for part in self.checkpoints.once(f"Rollouts {number}", collect)]
            policy, forecaster = self._fit_both(number, updates, Windows.join([self.training, *rollouts]))
            score = self._cost_ratio(self.simulator, number) if self.simulator else self._error(number)
            score = score if math.isfinite(score) else WORST_SCORE
            improved = all(score < earlier["score"] for earlier in history)
            result: RoundResult = {
                "round": number,
                "epochs": self._epochs(updates),
                "relabelled": len(rollouts),
                "kept": False,
                "policy": policy,
                "forecaster": forecaster,
                "score": score,
            }
            history.append({**result, "cost_ratio": score} if self.simulator else result)
            if improved:
                best_weights, best_round = deepcopy(networks.state_dict()), number
            elif number > 2:  # the second round is the first to meet faults, and may pay for it
                break
        networks.load_state_dict(best_weights)
        return [{**result, "kept": result["round"] == best_round} for result in history]

    @property
    def _recipe(self) -> Recipe:
        return RECIPES[self.settings.recipe]

    def _updates_by_round(self) -> list[int]:
        """Count each network's gradient updates in each round. The first gets twice as many as the others."""
        windows, settings = len(self.training.ends), self.settings
        epochs = settings.epochs or self._recipe.epochs
        if not self._recipe.multiple_rounds:
            return [math.ceil(windows / BATCH_SIZE) * epochs]
        samples: float = epochs * windows
        if not settings.epochs:
            rows = max(settings.window, 25)  # a shorter window hardly makes an update cheaper
            samples = np.clip(samples, MIN_ROWS / rows, MAX_ROWS / rows)
        later = samples / BATCH_SIZE / (settings.rounds + 1)
        return [math.ceil(2 * later)] + [math.ceil(later)] * (settings.rounds - 1)

    def _epochs(self, updates: int) -> float:
        """Convert updates to passes over the training windows, counted as `_updates_by_round` does."""
        batches = len(self.training.ends) / BATCH_SIZE
        return updates / (batches if self._recipe.multiple_rounds else math.ceil(batches))

    def _fit_both(self, number: int, updates: int, windows: Windows) -> tuple[LearningCurve, LearningCurve]:
        """Fit the policy, and then the forecaster, which reads the policy's latents."""
        model, recipe = self.model, self._recipe
        validation = self._validation_windows()
        self._seed(f"Gaps {number}")
        if number > 1:
            complete = replace(windows, rows=windows.readings)
            some = complete.subsample(min(len(windows.ends), MAX_WINDOWS) // WINDOWS_PER_GAP_WINDOW)
            windows = Windows.join([windows, with_gaps(model, some)])

        def fit_stage(
            name: str, network: torch.nn.Module, objective: Callable[[Windows], Objective], max_windows: int
        ) -> LearningCurve:
            self._seed(name)
            stage = Stage(name, updates, recipe.optimisation, fine_tuning=number > 1)
            training = objective(windows.subsample(max_windows))
            return fit(network, training, objective(validation), stage, self.checkpoints)

        jitter = self.settings.jitter if recipe.jitter else None
        policy = partial(policy_objective, model, loss=recipe.loss, jitter=jitter)
        forecaster = partial(forecast_objective, model, loss=recipe.loss, jitter=jitter)
        return (
            fit_stage(f"Policy {number}", model.policy, policy, len(windows.ends)),
            fit_stage(f"Forecaster {number}", model.forecaster, forecaster, MAX_WINDOWS),
        )

    def _cost_ratio(self, simulator: Simulator[Model], number: int) -> float:
        """Score a round in closed loop."""
        ratio: float = self.checkpoints.once(f"Cost {number}", partial(simulator.cost_ratio, self.model))
        report_cost_ratio(number, ratio)
        return ratio

    def _error(self, number: int) -> float:
        """Score a round by the policy's validation error, with and without gaps, where there is no plant."""
        complete = self._validation_windows()
        parts = [complete, with_gaps(self.model, complete)] if self._recipe.multiple_rounds else [complete]
        errors = [policy_objective(self.model, part, self._recipe.loss).rms_error() for part in parts]
        # A geometric mean, so that a gain with gaps cannot hide a loss without.
        error: float = math.prod(errors) ** (1 / len(errors))
        log.info("Round %d has a validation error of %.4f.", number, error)
        return error

    def _validation_windows(self) -> Windows:
        """Pick the same windows in every round. Any gaps that are drawn straight after are the same too."""
        self._seed("Validation")
        return self.validation.subsample(MAX_VALIDATION_WINDOWS)

    def _seed(self, stage: str) -> None:
        """Give each stage a seed of its own, so that a resumed run equals an uninterrupted one."""
        torch.manual_seed(zlib.crc32(f"{self.settings.seed} {stage}".encode()))

    def _collect_rollouts(self, simulator: Simulator[Model], number: int) -> list[dict[str, Any]]:
        """Return the round's rollouts, each cut off where it diverges.

        Each is the fields of a `Windows`, since a checkpoint can hold only tensors and plain containers.
        """
        model, parts = self.model, []
        for rollout in simulator.rollouts(model, number):
            targets = encode(model.manifest.outputs, model.bases, rollout.fields)
            windows = model.windows(rollout.readings, targets, Kind.RELABELLED, rollout.policy_inputs)
            values = torch.hstack([windows.rows, windows.readings, windows.targets])
            in_range = values.abs().amax(dim=1) < DIVERGED_DEVIATIONS
            if steps := int(in_range[windows.ends].cumprod(0).sum()):
                readings, inputs = rollout.readings[:steps], rollout.policy_inputs[:steps]
                parts.append(asdict(model.windows(readings, targets[:steps], Kind.RELABELLED, inputs)))
        return parts

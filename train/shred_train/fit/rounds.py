"""Training in rounds. Each fits both networks, is judged, and gives the next one mistakes to learn from."""

import logging
import math
import zlib
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
import torch

from shred_data.episode import Snapshots
from shred_train.fit.checkpoints import CheckpointStore
from shred_train.fit.losses import Objective, forecast_objective, policy_objective
from shred_train.fit.sensor_dropout import STRETCH, with_gaps
from shred_train.fit.trainer import Stage, fit
from shred_train.model.shred import Model, encode
from shred_train.model.windows import Kind, Windows
from shred_train.settings import Settings
from shred_train.summary import LearningCurve, RoundResult

BATCH = 64
EPOCHS, PAPER_EPOCHS = 60, 200
FIRST_RATE, LATER_RATE, PAPER_RATE = 1e-2, 2e-3, 1e-3
# Bounds on the default length, in rows read: a small set needs many passes, and a long log repeats itself.
MIN_ROWS, MAX_ROWS = 4_000_000, 14_000_000
MAX_WINDOWS = 40_000  # in one round: about as many as its updates can visit a few times
MAX_VALIDATION_WINDOWS = 4_000
GAP_SHARE = 3  # one window with gaps for so many without
FAR = 10.0  # standard deviations. A rollout that gets this far has diverged, and the rest teaches nothing
RUNAWAY = 1e6  # times the expert's cost

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Rollout:
    """An episode driven by the policy, and labelled by the expert."""

    given: Snapshots  # what the policy saw, with forecasts for lost readings
    readings: Snapshots
    fields: Mapping[str, Snapshots]


class Simulator(Protocol):
    def cost_ratio(self, model: Model) -> float:
        """Closed-loop cost over the expert's, on validation scenarios with and without faults."""

    def rollouts(self, model: Model, number: int) -> Iterable[Rollout]:
        """Fresh episodes for the round of this number."""


@dataclass(frozen=True)
class Rounds:
    model: Model
    training: Windows
    validation: Windows
    settings: Settings
    checkpoints: CheckpointStore
    simulator: Simulator | None

    def run(self) -> list[RoundResult]:
        """Leave the best round's weights in the model, and return each round's curves and scores."""
        networks = torch.nn.ModuleList([self.model.policy, self.model.forecaster])
        history: list[RoundResult] = []
        relabelled: list[Windows] = []
        for number, updates in enumerate(self._lengths(), 1):
            if number > 1 and self.simulator and self.settings.relabel:
                parts = self.checkpoints.once(
                    f"Rollouts {number}", partial(self._relabel, self.simulator, number)
                )
                relabelled += [Windows(**part) for part in parts]
            policy, forecaster = self._fit_both(number, updates, Windows.join([self.training, *relabelled]))
            result: RoundResult = {
                "round": number,
                "relabelled": len(relabelled),
                "kept": False,
                "policy": policy,
                "forecaster": forecaster,
                "score": self._judge(number),
            }
            if self.simulator:
                result["cost_ratio"] = result["score"]
            improved = all(result["score"] < earlier["score"] for earlier in history)
            history.append(result)
            if improved:
                best, kept = deepcopy(networks.state_dict()), result
            elif number > 2:  # the second round is the first to meet faults, and may pay for it
                break
        networks.load_state_dict(best)
        return [{**result, "kept": result is kept} for result in history]

    def _lengths(self) -> list[int]:
        """Each network's updates in each round. The first round gets twice the share of the others."""
        windows, settings = len(self.training.ends), self.settings
        if settings.paper:
            return [math.ceil(windows / BATCH) * (settings.epochs or PAPER_EPOCHS)]
        rows = max(settings.window, 25)  # a shorter window hardly makes an update cheaper
        samples = np.clip(EPOCHS * windows, MIN_ROWS / rows, MAX_ROWS / rows)
        share = (settings.epochs * windows if settings.epochs else samples) / BATCH / (settings.rounds + 1)
        return [math.ceil(share * (1 if index else 2)) for index in range(settings.rounds)]

    def _fit_both(self, number: int, updates: int, windows: Windows) -> tuple[LearningCurve, LearningCurve]:
        model, paper = self.model, self.settings.paper
        validation = self._validation_windows()
        self._seed(f"Gaps {number}")
        if number > 1:
            whole = replace(windows, rows=windows.readings)
            some = whole.excerpts(STRETCH, min(len(windows.ends), MAX_WINDOWS) // GAP_SHARE)
            windows = Windows.join([windows, with_gaps(model, some)])

        def stage(
            name: str, network: torch.nn.Module, objective: Callable[[Windows], Objective], most: int
        ) -> Any:
            self._seed(name)
            rate = PAPER_RATE if paper else FIRST_RATE if number == 1 else LATER_RATE
            objectives = objective(windows.excerpts(STRETCH, most)), objective(validation)
            return fit(network, *objectives, Stage(name, updates, BATCH, rate, paper), self.checkpoints)

        policy = partial(policy_objective, model, paper=paper, jitter=self.settings.jitter)
        forecaster = partial(forecast_objective, model, paper=paper, jitter=self.settings.jitter)
        return (
            stage(f"Policy {number}", model.policy, policy, len(windows.ends)),
            stage(f"Forecaster {number}", model.forecaster, forecaster, MAX_WINDOWS),
        )

    def _judge(self, number: int) -> float:
        """By closed-loop cost where there is a plant, and else by validation error, with and without gaps."""
        if self.simulator:
            ratio = self.checkpoints.once(f"Cost {number}", partial(self.simulator.cost_ratio, self.model))
            verdict = f"costs {ratio:.3f} times the expert" if ratio < RUNAWAY else "diverges in some"
            log.info("In closed-loop trials, half of which lose readings, round %d %s.", number, verdict)
            return float(ratio)
        whole = self._validation_windows()
        parts = [whole] if self.settings.paper else [whole, with_gaps(self.model, whole)]
        scores = [policy_objective(self.model, part, self.settings.paper).score() for part in parts]
        error = math.prod(scores) ** (1 / len(scores))  # a gain with gaps must not hide a loss without
        log.info("Round %d has a validation error of %.4f.", number, error)
        return float(error)

    def _validation_windows(self) -> Windows:
        """The same in every round, as are any gaps drawn straight after."""
        self._seed("Validation")
        return self.validation.excerpts(STRETCH, MAX_VALIDATION_WINDOWS)

    def _seed(self, stage: str) -> None:
        """Each stage has a seed of its own, so that a resumed run equals one that was left alone."""
        torch.manual_seed(zlib.crc32(f"{self.settings.seed} {stage}".encode()))

    def _relabel(self, simulator: Simulator, number: int) -> list[dict[str, Any]]:
        model, parts = self.model, []
        for rollout in simulator.rollouts(model, number):
            targets = encode(model.manifest.outputs, model.bases, rollout.fields)
            windows = model.windows(rollout.readings, targets, Kind.RELABELLED, rollout.given)
            sane = torch.hstack([windows.rows, windows.readings, windows.targets]).abs().amax(dim=1) < FAR
            if rows := int(sane[windows.ends].cumprod(0).sum()):
                readings, given = rollout.readings[:rows], rollout.given[:rows]
                parts.append(asdict(model.windows(readings, targets[:rows], Kind.RELABELLED, given)))
        return parts

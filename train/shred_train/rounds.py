"""Training in rounds. Each fits both networks, is judged, and gives the next one mistakes to learn from."""

import logging
import math
import zlib
from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
import torch

from shred_train.episode import Snapshots
from shred_train.fitting import Stage, fit
from shred_train.gaps import STRETCH, with_gaps
from shred_train.journal import Journal
from shred_train.model import Model, encode
from shred_train.objectives import forecast_objective, policy_objective
from shred_train.settings import Settings
from shred_train.windows import Kind, Windows

BATCH = 64
EPOCHS = 50
FORECAST_SHARE = 1.0
GAPS = 4000
REPEAT = 3
RATES = (1e-2, 2e-3)
# Bounds on the default length, in rows read: a small set needs many passes, and a long log repeats itself.
FEWEST_ROWS, MOST_ROWS = 4_000_000, 14_000_000
MOST_FORECAST_WINDOWS = 300_000
MOST_VALIDATION_WINDOWS = 4_000
FAR = 10.0  # standard deviations. A rollout that gets this far has diverged, and the rest teaches nothing

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Rollout:
    """An episode driven by the policy, and labelled by the expert."""

    given: Snapshots  # what the policy saw, with forecasts for lost readings
    readings: Snapshots
    fields: Mapping[str, Snapshots]


class Simulator(Protocol):
    described: dict[str, str]  # how a run and its bundle name the plant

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
    journal: Journal
    simulator: Simulator | None

    def run(self) -> list[dict[str, Any]]:
        """Leave the best round's weights in the model, and return each round's curves and scores."""
        networks = torch.nn.ModuleList([self.model.policy, self.model.forecaster])
        history: list[dict[str, Any]] = []
        episodes = [self.training]
        for number, updates in enumerate(self._lengths(), 1):
            if number > 1 and self.simulator and self.settings.relabel:
                relabelled = self.journal.once(f"Rollouts {number}", partial(self._relabel, number))
                episodes += [Windows(**part) for part in relabelled] * REPEAT
            result = self._round(number, updates, Windows.join(episodes))
            improved = all(result["score"] < earlier["score"] for earlier in history)
            history.append(result)
            if improved:
                best, kept = deepcopy(networks.state_dict()), result
            elif number > 2:  # the second round is the first to meet faults, and may pay for it
                break
        networks.load_state_dict(best)
        kept["kept"] = True
        return history

    def _lengths(self) -> list[int]:
        """Updates in each round. The first gets twice the share of the others."""
        windows, settings = len(self.training.ends), self.settings
        if settings.paper:
            return [math.ceil(windows / BATCH) * (settings.epochs or 200)]
        rows = max(settings.window, 25)  # a shorter window hardly makes an update cheaper
        samples = np.clip(EPOCHS * windows, FEWEST_ROWS / rows, MOST_ROWS / rows)
        share = (settings.epochs * windows if settings.epochs else samples) / BATCH / (settings.rounds + 1)
        return [math.ceil(share * (1 if index else 2)) for index in range(settings.rounds)]

    def _round(self, number: int, updates: int, windows: Windows) -> dict[str, Any]:
        model, paper = self.model, self.settings.paper
        rate = 1e-3 if paper else RATES[number > 1]
        result: dict[str, Any] = {"round": number, "kept": False}

        stage = self._begin(Stage(f"Policy {number}", updates, BATCH, rate, paper))
        validation = self.validation.excerpts(STRETCH, MOST_VALIDATION_WINDOWS)
        if number > 1:
            windows = self._with_gaps(windows)
        objectives = [policy_objective(model, part, paper) for part in (windows, validation)]
        result["policy"] = fit(model.policy, objectives[0], objectives[1], stage, self.journal)

        stage = self._begin(
            Stage(
                f"Forecaster {number}",
                updates if paper else math.ceil(FORECAST_SHARE * updates),
                BATCH,
                rate,
                paper,
            )
        )
        objectives = [
            forecast_objective(model, part)
            for part in (windows.excerpts(STRETCH, MOST_FORECAST_WINDOWS), validation)
        ]
        result["forecaster"] = fit(model.forecaster, objectives[0], objectives[1], stage, self.journal)

        if self.simulator:
            judge = partial(self.simulator.cost_ratio, model)
            result["score"] = result["cost_ratio"] = self.journal.once(f"Cost {number}", judge)
            log.info("Round %d costs %.3f times the expert in closed loop.", number, result["score"])
        else:
            result["score"] = self._offline_score()
            log.info("Round %d has a validation error of %.4f.", number, result["score"])
        return result

    def _with_gaps(self, windows: Windows) -> Windows:
        gaps = with_gaps(
            self.model,
            replace(windows, rows=windows.readings).excerpts(STRETCH, min(len(windows.ends), GAPS)),
        )
        return Windows.join([windows, gaps])

    def _begin(self, stage: Stage) -> Stage:
        """Each stage has a seed of its own, so that a resumed run equals one that was left alone."""
        torch.manual_seed(zlib.crc32(f"{self.settings.seed} {stage.name}".encode()))
        return stage

    def _offline_score(self) -> float:
        """The policy's error on the same validation windows each round, half of them with gaps."""
        torch.manual_seed(self.settings.seed)
        whole = self.validation.excerpts(STRETCH, MOST_VALIDATION_WINDOWS)
        parts = [whole] if self.settings.paper else [whole, with_gaps(self.model, whole)]
        return policy_objective(self.model, Windows.join(parts), self.settings.paper).score()

    def _relabel(self, number: int) -> list[dict[str, Any]]:
        assert self.simulator
        model, parts = self.model, []
        for rollout in self.simulator.rollouts(model, number):
            targets = encode(model.manifest.outputs, model.bases, rollout.fields)
            windows = model.windows(rollout.readings, targets, Kind.RELABELLED, rollout.given)
            sane = torch.hstack([windows.rows, windows.readings, windows.targets]).abs().amax(dim=1) < FAR
            if rows := int(sane[windows.ends].cumprod(0).sum()):
                readings, given = rollout.readings[:rows], rollout.given[:rows]
                parts.append(asdict(model.windows(readings, targets[:rows], Kind.RELABELLED, given)))
        return parts

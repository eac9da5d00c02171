"""One stage of gradient descent on one network."""

import math
import time
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from shred_common.errors import ShredError
from shred_common.progress import track
from shred_train.fit.checkpoints import CheckpointStore
from shred_train.fit.losses import Balance, Objective
from shred_train.fit.soap import Soap
from shred_train.summary import LearningCurve

SAVE_EVERY_S = 15.0


@dataclass(frozen=True)
class Stage:
    name: str
    updates: int
    batch: int
    peak_rate: float
    paper: bool  # Adam, keeping the best validated weights

    @property
    def checks(self) -> int:
        return 200 if self.paper else 10

    def rate(self, update: int) -> float:
        done = update / self.updates
        if self.paper:
            return self.peak_rate * (1.0 if done < 0.5 else 0.1)
        return self.peak_rate * min((update + 1) / (0.05 * self.updates), (1 - done) / 0.95)


def fit(
    network: nn.Module, training: Objective, validation: Objective, stage: Stage, checkpoints: CheckpointStore
) -> LearningCurve:
    """Train in place, and return the learning curve."""
    optimiser = (torch.optim.Adam if stage.paper else Soap)(network.parameters(), lr=stage.peak_rate)
    balance = Balance(training)
    parts: dict[str, Any] = {"network": network, "optimiser": optimiser, "balance": balance}
    state = checkpoints.load(stage.name) or {"update": 0, "curve": [], "best": None}
    if state["update"]:
        for name, part in parts.items():
            part.load_state_dict(state[name])
        torch.set_rng_state(state["rng"])

    curve, saved_at = state["curve"], time.monotonic()
    squares, updates = [], range(state["update"], stage.updates)
    for update in track(updates, stage.name, stage.updates, done=updates.start):
        network.train()
        ends = training.draw(stage.batch)
        errors = training.squared_errors(ends)
        loss = balance(errors, ends).mean(dim=0).sum()
        optimiser.zero_grad()
        loss.backward()
        if not stage.paper:
            nn.utils.clip_grad_norm_(network.parameters(), 5.0)
        optimiser.param_groups[0]["lr"] = stage.rate(update)
        optimiser.step()
        squares.append(float(errors.detach().mean()))
        if not math.isfinite(squares[-1]):
            raise ShredError(f"{stage.name}: the loss is not finite. Look for wild values in the data.")

        state["update"] = update + 1
        if state["update"] * stage.checks // stage.updates == update * stage.checks // stage.updates:
            continue
        network.eval()
        score = validation.score()
        if not stage.paper or all(score < point["validation"] for point in curve):
            state["best"] = deepcopy(network.state_dict())
        curve.append({"update": update + 1, "training": _rms(squares), "validation": score})
        squares = []
        if state["update"] == stage.updates or time.monotonic() - saved_at > SAVE_EVERY_S:
            saved = {name: part.state_dict() for name, part in parts.items()}
            checkpoints.save(stage.name, {**state, **saved, "rng": torch.get_rng_state()})
            saved_at = time.monotonic()
    network.load_state_dict(state["best"])
    return list(curve)


def _rms(squares: list[float]) -> float:
    return math.sqrt(sum(squares) / len(squares))

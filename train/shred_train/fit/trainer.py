"""The inner loop of training: one stage of gradient descent on one network, which can be resumed."""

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
from shred_train.fit.losses import LossNormaliser, Objective
from shred_train.fit.soap import Soap
from shred_train.recipes import Optimisation
from shred_train.summary import LearningCurve

BATCH_SIZE = 64  # windows in one gradient update
SAVE_EVERY_S = 15.0
OPTIMISERS = {"adam": torch.optim.Adam, "soap": Soap}


@dataclass(frozen=True)
class Stage:
    """The plan for fitting one network once."""

    name: str  # labels the progress bar and the checkpoint
    updates: int
    optimisation: Optimisation
    fine_tuning: bool = False  # an earlier stage has fitted this network

    def learning_rate(self, update: int) -> float:
        """Return the rate for this update, counted from 0."""
        plan = self.optimisation
        peak = plan.fine_tuning_rate if self.fine_tuning else plan.learning_rate
        done = update / self.updates
        if plan.schedule == "step":
            return peak * (1.0 if done < 0.5 else 0.1)
        return peak * min((update + 1) / (0.05 * self.updates), (1 - done) / 0.95)

    def validates_after(self, update: int) -> bool:
        """Whether to measure the validation error now. This is always so after the last update."""
        validations = self.optimisation.validations
        return (update + 1) * validations // self.updates > update * validations // self.updates


def fit(
    network: nn.Module, training: Objective, validation: Objective, stage: Stage, checkpoints: CheckpointStore
) -> LearningCurve:
    """Train the network in place, and return its learning curve.

    If the stage has a checkpoint, training continues from it, and ends with the weights that an
    uninterrupted stage would have had.

    Raises:
        ShredError: The loss became NaN or infinite.
    """
    plan = stage.optimisation
    optimiser = OPTIMISERS[plan.optimiser](network.parameters(), lr=plan.learning_rate)
    normaliser = LossNormaliser(training)
    # The keys of `stateful` and `progress` are stored in checkpoints.
    stateful: dict[str, Any] = {"network": network, "optimiser": optimiser, "balance": normaliser}
    progress = checkpoints.load(stage.name) or {"update": 0, "curve": [], "best": None}
    if progress["update"]:
        for name, part in stateful.items():
            part.load_state_dict(progress[name])
        torch.set_rng_state(progress["rng"])

    curve: LearningCurve = progress["curve"]
    saved_at = time.monotonic()
    mean_squares = []  # of each batch since the last validation
    remaining = range(progress["update"], stage.updates)
    for update in track(remaining, stage.name, stage.updates, done=remaining.start):
        network.train()
        ends = training.draw(BATCH_SIZE)
        errors = training.squared_errors(ends)
        loss = normaliser(errors, ends).mean(dim=0).sum()
        optimiser.zero_grad()
        loss.backward()
        if plan.max_gradient_norm is not None:
            nn.utils.clip_grad_norm_(network.parameters(), plan.max_gradient_norm)
        optimiser.param_groups[0]["lr"] = stage.learning_rate(update)
        optimiser.step()
        mean_squares.append(float(errors.detach().mean()))
        if not math.isfinite(mean_squares[-1]):
            raise ShredError(f"{stage.name}: the loss is not finite. Look for wild values in the data.")

        progress["update"] = update + 1
        if not stage.validates_after(update):
            continue
        network.eval()
        error = validation.rms_error()
        if plan.keep == "last" or all(error < point["validation"] for point in curve):
            progress["best"] = deepcopy(network.state_dict())
        curve.append({"update": update + 1, "training": _root_mean(mean_squares), "validation": error})
        mean_squares = []
        if progress["update"] == stage.updates or time.monotonic() - saved_at > SAVE_EVERY_S:
            states = {name: part.state_dict() for name, part in stateful.items()}
            checkpoints.save(stage.name, {**progress, **states, "rng": torch.get_rng_state()})
            saved_at = time.monotonic()
    network.load_state_dict(progress["best"])
    return list(curve)


def _root_mean(squares: list[float]) -> float:
    return math.sqrt(sum(squares) / len(squares))

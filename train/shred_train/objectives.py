"""What each network is trained to minimise."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from shred_runtime.manifest import spans
from shred_train.model import BATCH, Model
from shred_train.windows import Kind, Windows

POWER = 0.8
ESTIMATE_WEIGHT = 0.25  # beside the control's 1: estimates move no actuator


@dataclass(frozen=True)
class Objective:
    windows: Windows
    squared_errors: Callable[[Tensor], Tensor]  # for some windows: (windows, parts)
    weights: Tensor  # (parts,)
    power: float = 0.5

    @torch.no_grad()
    def score(self) -> float:
        """The root-mean-square error over all the windows, in scaled units."""
        errors = torch.cat([self.squared_errors(ends) for ends in self.windows.ends.split(BATCH)])
        return float((errors.mean(dim=0) @ self.weights / self.weights.sum()).sqrt())


def policy_objective(model: Model, windows: Windows, paper: bool) -> Objective:
    """One part for each output. The paper weighs every coefficient alike."""
    outputs = model.manifest.outputs
    parts = torch.zeros(windows.targets.shape[1], len(outputs)).to(windows.targets)
    for index, (output, span) in enumerate(zip(outputs, spans(outputs).values(), strict=True)):
        parts[span, index] = 1 if paper or output.compressed else 1 / output.rank
    weights = [1.0 if paper or output.role == "control" else ESTIMATE_WEIGHT for output in outputs]

    def squared_errors(ends: Tensor) -> Tensor:
        predicted: Tensor = model.policy(windows.gather(windows.rows, ends))
        return (predicted - windows.targets[ends]).square() @ parts

    return Objective(windows, squared_errors, torch.tensor(weights).to(parts))


def forecast_objective(model: Model, windows: Windows) -> Objective:
    """One part for each sensor."""
    latents = model.latents(windows)

    def squared_errors(ends: Tensor) -> Tensor:
        return (model.forecast(windows, latents, ends) - windows.readings[ends]).square()

    return Objective(windows, squared_errors, torch.ones_like(model.forecaster.stride), POWER)


class Balance(nn.Module):
    """Divides each squared error by the typical error of windows like it.

    Some windows cannot be answered well: the first of an episode, say, before the scenario shows. Plain
    least squares lets their noise drown the rest. A robust loss would answer them with a median, where a
    quadratic cost wants the mean. This keeps the mean, and quietens the noise.
    """

    squares: Tensor
    counts: Tensor

    def __init__(self, objective: Objective) -> None:
        super().__init__()
        groups = len(Kind) * objective.windows.length
        self.power = objective.power
        self.register_buffer("squares", objective.weights.new_zeros(groups, len(objective.weights)))
        self.register_buffer("counts", objective.weights.new_zeros(groups, 1))

    def forward(self, squared_errors: Tensor, groups: Tensor) -> Tensor:
        self.squares.mul_(0.99).index_add_(0, groups, squared_errors.detach())
        self.counts.mul_(0.99).index_add_(0, groups, torch.ones_like(squared_errors[:, :1]))
        return squared_errors / (self.squares[groups] / self.counts[groups] + 1e-10) ** self.power

"""What each network is trained to minimise."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

from shred_common.errors import InputError, suggest
from shred_runtime.bundle.manifest import spans
from shred_train.model.shred import BATCH, Model
from shred_train.model.windows import Kind, Windows

# A disturbance that no reading foretells would otherwise be learnt by heart by the forecaster.
FORECAST_QUIETING = 0.3
TINY = 1e-10


@dataclass(frozen=True)
class Objective:
    windows: Windows
    squared_errors: Callable[[Tensor], Tensor]  # for some windows: (windows, parts)
    parts: int
    odds: Tensor  # (windows,): how often each is drawn, against the others
    balanced: bool = True  # False: plain least squares
    quieting: float = 0.0  # see `Balance`

    def draw(self, count: int) -> Tensor:
        chances = torch.rand(count, dtype=torch.float64)
        return self.windows.ends[torch.searchsorted(self._thresholds, chances)]

    @torch.no_grad()
    def score(self) -> float:
        """The root-mean-square error over all the windows, in scaled units."""
        return float(
            torch.cat([self.squared_errors(ends) for ends in self.windows.ends.split(BATCH)]).mean().sqrt()
        )

    @cached_property
    def _thresholds(self) -> Tensor:
        total = self.odds.cpu().double().cumsum(0)
        return total / total[-1]


def policy_objective(
    model: Model, windows: Windows, paper: bool, jitter: Mapping[str, float] | None = None
) -> Objective:
    """One part for each output. The paper weighs every coefficient alike."""
    outputs = model.manifest.outputs
    parts = windows.targets.new_zeros(windows.targets.shape[1], len(outputs))
    for index, (output, span) in enumerate(zip(outputs, spans(outputs).values(), strict=True)):
        parts[span, index] = 1 if paper or output.compressed else 1 / output.rank

    def squared_errors(ends: Tensor) -> Tensor:
        rows = windows.gather(windows.rows, ends)
        if jitter and model.policy.training and not paper:
            rows = rows + _offsets(model, jitter, windows, ends)
        predicted: Tensor = model.policy(rows)
        return (predicted - windows.targets[ends]).square() @ parts

    odds = torch.ones_like(windows.ends)
    return Objective(windows, squared_errors, len(outputs), odds, balanced=not paper)


def forecast_objective(
    model: Model, windows: Windows, paper: bool, jitter: Mapping[str, float] | None = None
) -> Objective:
    """One part for each sensor."""
    latents = model.latents(windows)

    def squared_errors(ends: Tensor) -> Tensor:
        rows, following = windows.gather(windows.rows, ends - 1), windows.readings[ends]
        if jitter and model.forecaster.training and not paper:
            offsets = _offsets(model, jitter, windows, ends - 1)
            rows, following = rows + offsets, following + offsets[:, -1]
        forecast: Tensor = model.forecaster(rows, windows.gather(latents, ends - 1))
        return (forecast - following).square()

    sensors, steps = windows.rows.shape[1], windows.steps[windows.ends]
    if paper:
        return Objective(windows, squared_errors, sensors, torch.ones_like(steps), balanced=False)
    # An episode's first forecasts are few and hard, and all later ones may rest on them.
    early = torch.where((steps >= 1) & (steps <= 4), 3.0, 1.0)
    clean = torch.where(windows.kinds[windows.ends] == Kind.CLEAN, 3.0, 1.0)
    return Objective(windows, squared_errors, sensors, early * clean, quieting=FORECAST_QUIETING)


def _offsets(model: Model, jitter: Mapping[str, float], windows: Windows, ends: Tensor) -> Tensor:
    """One for each window and sensor, so that no network can lean on a level that the expert holds."""
    sensors = model.manifest.sensors
    for name in jitter:
        if name not in sensors:
            raise InputError(f'There is no sensor "{name}", which `jitter` names. {suggest(name, sensors)}')
    spreads = windows.rows.new_tensor([jitter.get(name, 0.0) for name in sensors])
    offsets = torch.randn(len(ends), 1, len(sensors), device=spreads.device) * spreads
    return offsets * (windows.gather(windows.steps[:, None], ends) >= 0)


class Balance(nn.Module):
    """Divides each squared error by the usual error in windows like it: of its kind, and at its step.

    Some windows cannot be answered well: an episode's first, or one with a wrong forecast in it. Plain least
    squares lets their noise drown the rest. This quietens them, and still answers them with the mean, as
    a quadratic cost wants. Every other window is divided by its own error instead, so that quiet episodes
    are learnt as closely as noisy ones allow. `quieting` is a power of its whole kind's usual square, by
    which each is divided too.
    """

    squares: Tensor
    counts: Tensor

    def __init__(self, objective: Objective) -> None:
        super().__init__()
        self._objective, rows = objective, objective.windows.rows
        groups = len(Kind) * objective.windows.length
        self.register_buffer("squares", rows.new_zeros(groups, objective.parts))
        self.register_buffer("counts", rows.new_zeros(groups, 1))

    def forward(self, squared_errors: Tensor, ends: Tensor) -> Tensor:
        objective, windows, errors = self._objective, self._objective.windows, squared_errors.detach()
        if not objective.balanced:
            return squared_errors
        groups, kinds = windows.groups(ends), windows.kinds[ends]
        self.squares.mul_(0.99).index_add_(0, groups, errors)
        self.counts.mul_(0.99).index_add_(0, groups, torch.ones_like(errors[:, :1]))
        usual = self.squares[groups] / self.counts[groups]
        answerable = (windows.steps[ends] > 0) & (kinds != Kind.FILLED)
        usual = torch.where(answerable[:, None], errors + 0.02 * usual, usual)
        return squared_errors / (usual + TINY).sqrt() / self._of_each_kind()[kinds].pow(objective.quieting)

    def _of_each_kind(self) -> Tensor:
        """A geometric mean over the steps, so that a few hard ones do not speak for the kind."""
        logs = (self.squares / (self.counts + TINY) + TINY).log()
        sums, counts = (x.unflatten(0, (len(Kind), -1)).sum(dim=1) for x in (logs * self.counts, self.counts))
        means: Tensor = sums / (counts + TINY)
        return means.exp()

"""The loss of each network: which errors it minimises, and how much each window counts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

from shred_common.errors import InputError, suggest
from shred_runtime.bundle.manifest import spans
from shred_train.model.shred import INFERENCE_BATCH, Model
from shred_train.model.windows import Kind, Windows
from shred_train.recipes import Loss

# Without this, the forecaster would memorise disturbances that no reading predicts.
FORECAST_KIND_EXPONENT = 0.3
DECAY = 0.99  # of the running sums of errors, at each update
ERROR_FLOOR = 0.02  # of the usual squared error, so that a tiny error does not get a huge weight
EPSILON = 1e-10
AT_LIMIT = 1e-4  # in scaled units


@dataclass(frozen=True)
class Objective:
    """A set of windows, and one network's errors on them.

    The error has several terms, one for each output or sensor, which are normalised separately.
    """

    windows: Windows
    squared_errors: Callable[[Tensor], Tensor]  # from the last rows of some windows to (windows, terms)
    terms: int
    sample_weights: Tensor  # (windows,): the relative chance that each is drawn
    loss: Loss
    kind_exponent: float = 0.0  # see `LossNormaliser`

    def draw(self, count: int) -> Tensor:
        """Sample this many windows with replacement, and return the index of each one's last row."""
        uniform = torch.rand(count, dtype=torch.float64)
        return self.windows.ends[torch.searchsorted(self._cumulative_weights, uniform)]

    @torch.no_grad()
    def rms_error(self) -> float:
        """Return the root-mean-square error over all the windows, in scaled units."""
        batches = self.windows.ends.split(INFERENCE_BATCH)
        return float(torch.cat([self.squared_errors(ends) for ends in batches]).mean().sqrt())

    @cached_property
    def _cumulative_weights(self) -> Tensor:
        total = self.sample_weights.cpu().double().cumsum(0)
        return total / total[-1]


def policy_objective(
    model: Model, windows: Windows, loss: Loss, jitter: Mapping[str, float] | None = None
) -> Objective:
    """Build the behaviour cloning objective: the policy's error against the expert, a term for each output.

    `jitter` gives, by sensor, the size of a random offset that is added during training only.
    """
    outputs = model.manifest.outputs
    # Sums each output's coefficients into its term. The modes of a compressed output share one scale, so
    # their sum is already comparable with the mean over an output whose values are scaled one by one.
    weights = windows.targets.new_zeros(windows.targets.shape[1], len(outputs))
    for index, (output, span) in enumerate(zip(outputs, spans(outputs).values(), strict=True)):
        weights[span, index] = 1 if loss == "mse" or output.compressed else 1 / output.rank

    low, high = ((limit - model.policy.offset) / model.policy.scale for limit in model.limits())

    def squared_errors(ends: Tensor) -> Tensor:
        rows = windows.gather(windows.rows, ends)
        if jitter and model.policy.training:
            rows = rows + _jitter_offsets(model, jitter, windows, ends)
        predicted: Tensor = model.policy(rows)
        targets = windows.targets[ends]
        if model.manifest.saturation:  # where the expert is at a limit, anything beyond it is right
            predicted = torch.where(targets <= low + AT_LIMIT, predicted.clamp(min=low), predicted)
            predicted = torch.where(targets >= high - AT_LIMIT, predicted.clamp(max=high), predicted)
        return (predicted - targets).square() @ weights

    return Objective(windows, squared_errors, len(outputs), torch.ones_like(windows.ends), loss)


def forecast_objective(
    model: Model, windows: Windows, loss: Loss, jitter: Mapping[str, float] | None = None
) -> Objective:
    """Build the forecaster's objective: its error in the next reading, a term for each sensor.

    The policy's latents are computed here, once, so fit the policy first.
    """
    latents = model.latents(windows)

    def squared_errors(ends: Tensor) -> Tensor:
        rows, following = windows.gather(windows.rows, ends - 1), windows.readings[ends]
        if jitter and model.forecaster.training:
            offsets = _jitter_offsets(model, jitter, windows, ends - 1)
            rows, following = rows + offsets, following + offsets[:, -1]
        forecast: Tensor = model.forecaster(rows, windows.gather(latents, ends - 1))
        return (forecast - following).square()

    sensors, steps = windows.rows.shape[1], windows.steps[windows.ends]
    if loss == "mse":
        return Objective(windows, squared_errors, sensors, torch.ones_like(steps), loss)
    # An episode's first forecasts are few and hard, and all later ones may rest on them.
    early = torch.where((steps >= 1) & (steps <= 4), 3.0, 1.0)
    clean = torch.where(windows.kinds[windows.ends] == Kind.CLEAN, 3.0, 1.0)
    return Objective(windows, squared_errors, sensors, early * clean, loss, FORECAST_KIND_EXPONENT)


def _jitter_offsets(model: Model, jitter: Mapping[str, float], windows: Windows, ends: Tensor) -> Tensor:
    """Draw a constant offset for each window and sensor, leaving the padding alone.

    This stops a network from relying on the level of a reading that the expert holds steady.
    """
    sensors = model.manifest.sensors
    for name in jitter:
        if name not in sensors:
            raise InputError(f'There is no sensor "{name}", which `jitter` names. {suggest(name, sensors)}')
    sizes = windows.rows.new_tensor([jitter.get(name, 0.0) for name in sensors])
    offsets = torch.randn(len(ends), 1, len(sensors), device=sizes.device) * sizes
    return offsets * (windows.gather(windows.steps[:, None], ends) >= 0)


class LossNormaliser(nn.Module):
    """Turn squared errors into losses, such that the hardest windows do not dominate the gradient.

    Some windows have an uncertain target: an episode's first, and any with forecast readings in it. Under
    plain least squares their noise would drown the rest. Their squared error is divided by the usual error
    of their group (windows of the same kind, with as much padding). That lowers their weight, and the
    network still learns the target's mean, which is the best answer under a quadratic cost.

    Every other window's squared error is divided by its own error, which gives the L2 norm. Episodes with
    little noise are then learnt as closely as the noisy ones allow.

    Each loss is also divided by the usual squared error of its whole kind, to the power `kind_exponent`.
    With the "mse" loss, the squared errors pass through unchanged.
    """

    # Running sums for each group. Checkpoints store them under these names.
    squares: Tensor  # (groups, terms)
    counts: Tensor  # (groups, 1)

    def __init__(self, objective: Objective) -> None:
        super().__init__()
        self._objective = objective
        rows, groups = objective.windows.rows, len(Kind) * objective.windows.length
        self.register_buffer("squares", rows.new_zeros(groups, objective.terms))
        self.register_buffer("counts", rows.new_zeros(groups, 1))

    def forward(self, squared_errors: Tensor, ends: Tensor) -> Tensor:
        if self._objective.loss == "mse":
            return squared_errors
        windows, squares = self._objective.windows, squared_errors.detach()
        groups, kinds = windows.groups(ends), windows.kinds[ends]
        self.squares.mul_(DECAY).index_add_(0, groups, squares)
        self.counts.mul_(DECAY).index_add_(0, groups, torch.ones_like(squares[:, :1]))
        usual = self.squares[groups] / self.counts[groups]
        certain = (windows.steps[ends] > 0) & (kinds != Kind.FILLED)
        reference = torch.where(certain[:, None], squares + ERROR_FLOOR * usual, usual)
        kind_scale = self._usual_by_kind()[kinds].pow(self._objective.kind_exponent)
        return squared_errors / (reference + EPSILON).sqrt() / kind_scale

    def _usual_by_kind(self) -> Tensor:
        """Take a geometric mean over each kind's groups, so that a few hard steps do not dominate it."""

        def sum_by_kind(values: Tensor) -> Tensor:
            sums: Tensor = values.unflatten(0, (len(Kind), -1)).sum(dim=1)
            return sums

        logs = (self.squares / (self.counts + EPSILON) + EPSILON).log()
        return (sum_by_kind(logs * self.counts) / (sum_by_kind(self.counts) + EPSILON)).exp()

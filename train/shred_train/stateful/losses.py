"""The errors of a stateful policy's network, and its loss."""

import torch
from torch import Tensor

from shred_runtime.bundle.manifest import spans
from shred_train.stateful.chunks import Chunks
from shred_train.stateful.model import StatefulModel
from shred_train.stateful.network import Network, Outputs

ESTIMATE_WEIGHT, FORECAST_WEIGHT = 0.3, 0.6  # of their losses, beside the commands'
CLOSE_ENOUGH = 0.1  # of the usual error. Below this, a step's loss is its square, and above it its norm


class Errors:
    """The network's squared errors on chunks: one term for each output, and one for the forecast."""

    def __init__(self, model: StatefulModel, network: Network) -> None:
        outputs = model.manifest.outputs
        self._integrators = torch.tensor(model.law.integrating)
        self._controls, self._forecast_scale = model.controls, network.forecast_scale
        self._terms = torch.zeros(len(network.output_scale), len(outputs))
        for index, span in enumerate(spans(outputs).values()):
            self._terms[span, index] = (network.output_scale[span] > 0).float()
        shares = [1.0 if output.role == "control" else ESTIMATE_WEIGHT for output in outputs]
        self.weights = torch.tensor([*shares, FORECAST_WEIGHT])
        self.is_control = torch.tensor([output.role == "control" for output in outputs] + [False])
        self.is_forecast = torch.arange(len(outputs) + 1) == len(outputs)

    def __call__(self, outputs: Outputs, chunks: Chunks) -> tuple[Tensor, Tensor]:
        """The squared errors and whether each counts, both (steps, chunks, terms)."""
        errors = outputs.coefficients - outputs.coefficients.detach().clamp(chunks.least, chunks.most)
        if self._integrators.any():
            commands = self._integrating_errors(errors[..., : self._controls], outputs.gains, chunks)
            errors = torch.cat([commands, errors[..., self._controls :]], dim=-1)
        forecast = (
            ((outputs.forecast - chunks.forecast) / self._forecast_scale).square().mean(-1, keepdim=True)
        )
        counted = [
            chunks.labelled[..., None].expand(-1, -1, self._terms.shape[1]),
            chunks.forecastable[..., None],
        ]
        return torch.cat([errors.square() @ self._terms, forecast], dim=-1), torch.cat(counted, dim=-1)

    def _integrating_errors(self, errors: Tensor, gains: Tensor, chunks: Chunks) -> Tensor:
        """As in the linear fit, each stretch may begin with any value in its integrators."""
        extra = (gains - 1) * chunks.integrand
        inside = chunks.stretch > 0

        def mean(values: Tensor) -> Tensor:
            empty = values.new_zeros(len(values) + 2, *values.shape[1:])
            totals, counts = (
                empty.scatter_add(0, chunks.stretch, x) for x in (values, torch.ones_like(values))
            )
            return (totals / counts.clamp(min=1)).gather(0, chunks.stretch)

        free = (errors + extra.cumsum(0) - extra) * inside
        free = free - mean(free)
        time = torch.arange(len(free)).float()[:, None, None].expand_as(free)
        time = time - mean(time)
        free = free - (self._integrators > 1) * time * mean(time * free) / mean(time * time).clamp(min=1e-6)
        return torch.where(self._integrators > 0, free * inside, errors)


class Loss:
    """The loss of each term, relative to its usual size, so that no term needs a scale of its own.

    Where the target is uncertain, the squared error learns its mean. Elsewhere the norm is more precise.
    """

    def __init__(self) -> None:
        self._usual: Tensor | None = None  # (certain or not, terms)

    def __call__(self, squares: Tensor, counted: Tensor, uncertain: Tensor) -> Tensor:
        masks = torch.stack([counted * (1 - uncertain), counted * uncertain])
        means = (squares.detach() * masks).sum((1, 2)) / masks.sum((1, 2)).clamp(min=1)
        self._usual = (
            means if self._usual is None else torch.maximum(self._usual.lerp(means, 0.05), means / 4)
        )
        relative = squares / (self._usual[:, None, None] + 1e-12)
        return ((relative[0] + CLOSE_ENOUGH**2).sqrt() * masks[0] + relative[1] / 2 * masks[1]).mean((0, 1))


def mean_squares(squares: Tensor, counted: Tensor) -> Tensor:
    return (squares * counted).sum((0, 1)) / counted.sum((0, 1)).clamp(min=1)

"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient covariance."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

MOMENTUM = 0.95  # Adam's β₁
DECAY = 0.99  # Adam's β₂, and the decay of the covariances
REFRESH_STEPS = 20  # updates between refinements of the eigenbases
MAX_ROTATED_SIZE = 256  # rotating a wider side of a matrix costs more time than it saves
DAMPING = 1e-3  # keeps rounding noise from growing weights in directions that the data never visit


class Soap(torch.optim.Optimizer):
    """The SOAP optimiser, without weight decay.

    Lagged readings are nearly collinear, which makes the loss ill-conditioned. Adam converges slowly there.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for weight in group["params"]:
                direction = _direction(self.state[weight], weight.grad)
                # A layer with many inputs sums many changes, so each is made smaller.
                weight.sub_(direction, alpha=group["lr"] * min(1.0, (64 / weight.shape[-1]) ** 0.5))


def _direction(state: dict[str, Any], gradient: Tensor) -> Tensor:
    """Compute Adam's update in the rotated coordinates, and rotate it back."""
    if not state:
        state.update(count=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
    count = state["count"] = state["count"] + 1
    mean = state["mean"].lerp_(gradient, 1 - MOMENTUM)
    left = right = None
    if gradient.ndim == 2:
        left, right = _eigenbasis(state, "left", gradient), _eigenbasis(state, "right", gradient.T)
    gradient, mean = _rotate(gradient, left, right), _rotate(mean, left, right)
    rms = state["square"].lerp_(gradient.square(), 1 - DECAY).sqrt()
    bias_correction = (1 - DECAY**count) ** 0.5 / (1 - MOMENTUM**count)
    direction = mean / rms.add_(DAMPING * rms.mean() + 1e-12) * bias_correction
    return _rotate(direction, *(None if basis is None else basis.T for basis in (left, right)))


def _rotate(x: Tensor, left: Tensor | None, right: Tensor | None) -> Tensor:
    x = x if left is None else left.T @ x
    return x if right is None else x @ right


def _eigenbasis(state: dict[str, Any], side: str, gradient: Tensor) -> Tensor | None:
    """Update the covariance of the gradient's rows, and return its eigenvectors. None if it is too large."""
    if len(gradient) > MAX_ROTATED_SIZE:
        return None
    if side not in state:
        state[f"{side}_covariance"] = gradient @ gradient.T
        state[side] = (
            torch.linalg.eigh((gradient @ gradient.T).double()).eigenvectors.flip(1).to(gradient.dtype)
        )
    covariance = state[f"{side}_covariance"].addmm_(gradient, gradient.T, beta=DECAY, alpha=1 - DECAY)
    if state["count"] % REFRESH_STEPS == 0:
        # One step of subspace iteration keeps each vector near its place, and so near its statistics.
        state[side] = torch.linalg.qr(covariance @ state[side]).Q
    basis: Tensor = state[side]
    return basis

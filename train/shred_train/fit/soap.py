"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient covariance."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

MOMENTUM = 0.95
MEMORY = 0.99
REFRESH_STEPS = 20
WIDEST = 256  # rotating a wider side of a matrix costs more time than it saves
DAMPING = 1e-3  # keeps rounding noise from growing weights in directions that the data never visit


class Soap(torch.optim.Optimizer):
    """Lagged sensor readings are nearly collinear. Adam crawls along such valleys, and this does not."""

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
    if not state:
        state.update(count=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
    count = state["count"] = state["count"] + 1
    mean = state["mean"].lerp_(gradient, 1 - MOMENTUM)
    left = right = None
    if gradient.ndim == 2:
        left, right = _eigenbasis(state, "left", gradient), _eigenbasis(state, "right", gradient.T)
    gradient, mean = _rotate(gradient, left, right), _rotate(mean, left, right)
    spread = state["square"].lerp_(gradient.square(), 1 - MEMORY).sqrt()
    unbias = (1 - MEMORY**count) ** 0.5 / (1 - MOMENTUM**count)
    direction = mean / spread.add_(DAMPING * spread.mean() + 1e-12) * unbias
    return _rotate(direction, *(None if basis is None else basis.T for basis in (left, right)))


def _rotate(x: Tensor, left: Tensor | None, right: Tensor | None) -> Tensor:
    x = x if left is None else left.T @ x
    return x if right is None else x @ right


def _eigenbasis(state: dict[str, Any], side: str, g: Tensor) -> Tensor | None:
    if len(g) > WIDEST:
        return None
    if side not in state:
        state[f"{side}_covariance"] = g @ g.T
        state[side] = torch.linalg.eigh((g @ g.T).double()).eigenvectors.flip(1).to(g.dtype)
    covariance = state[f"{side}_covariance"].addmm_(g, g.T, beta=MEMORY, alpha=1 - MEMORY)
    if state["count"] % REFRESH_STEPS == 0:
        # One step of subspace iteration keeps each vector near its place, and so near its statistics.
        state[side] = torch.linalg.qr(covariance @ state[side]).Q
    basis: Tensor = state[side]
    return basis

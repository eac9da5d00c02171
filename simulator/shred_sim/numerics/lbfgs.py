"""L-BFGS for optimal control, where each cost and gradient is a forward and an adjoint solve.

SciPy's driver takes a first step of unit length, which wastes solves after a warm start, and gives up at a
trial step that makes the plant diverge. This one scales its first step by `weight`, and backs off.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from shred_common.errors import ShredError
from shred_sim.plant import Vector

Objective = Callable[[Vector], tuple[float, Vector]]  # the cost, and its gradient in the argument's shape
Preconditioner = Callable[[Vector], Vector]  # applies an estimate of the Hessian's inverse
MEMORY = 20  # pairs of a step and the change of gradient over it
PROGRESS_WINDOW = 3  # iterations over which progress is judged
MAX_BACKTRACKS = 20
ARMIJO = 1e-4  # the share of the decrease that the slope promises, which a step must deliver


@dataclass(frozen=True)
class Optimum:
    """The result of `minimise`: the best point found, and how many evaluations it took."""

    point: Vector
    cost: float
    evaluations: int
    converged: bool  # false where the iterations ran out first


def minimise(
    objective: Objective,
    guess: Vector,
    weight: Vector | float | Preconditioner = 1.0,
    iterations: int = 100,
    tolerance: float = 1e-4,
) -> Optimum:
    """Descend from `guess` until an iteration gains less than `tolerance` of the cost, on average.

    `weight` estimates the Hessian: it is a positive diagonal, which broadcasts against `guess`, or a function
    that solves with a positive definite matrix. The first step tried is −gradient ÷ weight. A cost that is
    not finite marks a step as too long.
    """
    precondition = weight if callable(weight) else lambda gradient: gradient / weight
    evaluations = 0

    def evaluate(point: Vector) -> tuple[float, Vector]:
        nonlocal evaluations
        evaluations += 1
        with np.errstate(over="ignore", invalid="ignore"):
            return objective(point)

    point = np.array(guess, np.float64)
    cost, gradient = evaluate(point)
    if not (math.isfinite(cost) and np.isfinite(gradient).all()):
        raise ShredError("The plant diverges under the optimiser's first guess. Start from a milder one.")
    costs, pairs = [cost], deque[_Pair](maxlen=MEMORY)
    for _ in range(iterations):
        found = _line_search(evaluate, point, cost, gradient, _direction(gradient, precondition, pairs))
        if found is None:
            return Optimum(point, cost, evaluations, converged=True)
        step, cost, new_gradient = found
        change = new_gradient - gradient
        if (curvature := float(np.vdot(step, change))) > 0:
            pairs.append(_Pair(step, change, curvature))
        point, gradient = point + step, new_gradient
        costs.append(cost)
        if len(costs) > PROGRESS_WINDOW and costs[
            -1 - PROGRESS_WINDOW
        ] - cost <= PROGRESS_WINDOW * tolerance * abs(cost):
            return Optimum(point, cost, evaluations, converged=True)
    return Optimum(point, cost, evaluations, converged=False)


@dataclass(frozen=True)
class _Pair:
    """A step, the change of gradient over it, and their inner product."""

    step: Vector
    change: Vector
    curvature: float


def _direction(gradient: Vector, precondition: Preconditioner, pairs: Sequence[_Pair]) -> Vector:
    """Return the quasi-Newton step, by the two-loop recursion."""
    direction, alphas = -gradient, []
    for pair in reversed(pairs):
        alphas.append(np.vdot(pair.step, direction) / pair.curvature)
        direction -= alphas[-1] * pair.change
    direction = precondition(direction)
    if pairs:
        direction *= pairs[-1].curvature / np.vdot(pairs[-1].change, precondition(pairs[-1].change))
    for pair in pairs:
        direction += (alphas.pop() - np.vdot(pair.change, direction) / pair.curvature) * pair.step
    return direction


def _line_search(
    objective: Objective, point: Vector, cost: float, gradient: Vector, step: Vector
) -> tuple[Vector, float, Vector] | None:
    """Shorten `step` until the cost falls enough. Return (step, cost, gradient), or None at a minimum."""
    for _ in range(MAX_BACKTRACKS):
        slope = float(np.vdot(gradient, step))
        if cost + slope >= cost:
            break
        trial, new_gradient = objective(point + step)
        if not (math.isfinite(trial) and np.isfinite(new_gradient).all()):
            step = 0.1 * step
        elif trial <= cost + ARMIJO * slope:
            return step, trial, new_gradient
        else:  # go to the minimum of the parabola that fits both costs and the slope
            step = step * float(np.clip(-slope / (2 * (trial - cost - slope)), 0.1, 0.5))
    return None

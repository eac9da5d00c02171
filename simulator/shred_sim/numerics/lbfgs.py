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
PATIENCE = 3  # iterations over which progress is judged
BACKOFFS = 20
SUFFICIENT = 1e-4  # the share of the decrease that the slope promises, which a step must deliver


@dataclass(frozen=True)
class Optimum:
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
        found = _search(evaluate, point, cost, gradient, _direction(gradient, precondition, pairs))
        if found is None:
            return Optimum(point, cost, evaluations, converged=True)
        step, cost, following = found
        change = following - gradient
        if (curvature := float(np.vdot(step, change))) > 0:
            pairs.append(_Pair(step, change, curvature))
        point, gradient = point + step, following
        costs.append(cost)
        if len(costs) > PATIENCE and costs[-1 - PATIENCE] - cost <= PATIENCE * tolerance * abs(cost):
            return Optimum(point, cost, evaluations, converged=True)
    return Optimum(point, cost, evaluations, converged=False)


@dataclass(frozen=True)
class _Pair:
    step: Vector
    change: Vector
    curvature: float


def _direction(gradient: Vector, precondition: Preconditioner, pairs: Sequence[_Pair]) -> Vector:
    """The two-loop recursion."""
    direction, shares = -gradient, []
    for pair in reversed(pairs):
        shares.append(np.vdot(pair.step, direction) / pair.curvature)
        direction -= shares[-1] * pair.change
    direction = precondition(direction)
    if pairs:
        direction *= pairs[-1].curvature / np.vdot(pairs[-1].change, precondition(pairs[-1].change))
    for pair in pairs:
        direction += (shares.pop() - np.vdot(pair.change, direction) / pair.curvature) * pair.step
    return direction


def _search(
    objective: Objective, point: Vector, cost: float, gradient: Vector, step: Vector
) -> tuple[Vector, float, Vector] | None:
    """A part of `step` that lowers the cost enough, with the cost and gradient there. None at a minimum."""
    for _ in range(BACKOFFS):
        slope = float(np.vdot(gradient, step))
        if cost + slope >= cost:
            break
        trial, following = objective(point + step)
        if not (math.isfinite(trial) and np.isfinite(following).all()):
            step = 0.1 * step
        elif trial <= cost + SUFFICIENT * slope:
            return step, trial, following
        else:  # to the bottom of the parabola through what is known
            step = step * float(np.clip(-slope / (2 * (trial - cost - slope)), 0.1, 0.5))
    return None

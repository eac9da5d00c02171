"""The expert: preconditioned L-BFGS on the adjoint gradient, started from the answer on a coarser mesh."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay

from shred_common.errors import ShredError
from shred_sim.numerics.lbfgs import Optimum, Preconditioner, minimise
from shred_sim.numerics.sparse_lu import symmetric_lu
from shred_sim.plant import Vector
from shred_sim.plants.pinball.problem import Horizon, PinballState, Problem, gaussian

MAX_ITERATIONS, TOLERANCE = 300, 1e-3
# Rough curvatures of the tracking cost, which set the speed of a solve and not its answer: for a shift of the
# whole density, and for any other motion. The flow undoes a shift at about the rate MIXING.
SHIFT, DEFORMATION, MIXING = 24.0, 10.0, 0.35


class MultilevelSolver:
    """Solve the control problem on one mesh, starting from the `coarser` solver's plan if there is one."""

    def __init__(self, problem: Problem, coarser: "MultilevelSolver | None" = None) -> None:
        self.problem, self._coarser = problem, coarser
        mass = problem.flow.equations.mass
        self._mass = mass[::2, ::2]  # of one component
        self._smoothing = symmetric_lu((problem.penalty + DEFORMATION * mass)[::2, ::2])
        if coarser:
            fine, coarse = problem.flow.nodes, coarser.problem.flow.nodes
            self._density_down = interpolation(problem.vertices, coarser.problem.vertices)
            self._control_down = sparse.kron(interpolation(fine, coarse), sparse.identity(2), "csr")
            self._control_up = sparse.kron(interpolation(coarse, fine), sparse.identity(2), "csr")

    def solve(
        self, state: PinballState, steps: int, guess: Vector | None, tolerance: float = TOLERANCE
    ) -> Optimum:
        """Find the best plan. `guess` is used only if it is the cheaper start: a poor one slows the solve."""
        horizon = Horizon(self.problem, state, steps)
        start = self._coarse_plan(state, steps, guess)
        if guess is not None and horizon(guess)[0] < horizon(start)[0]:
            start = guess
        optimum = minimise(horizon, start, self._preconditioner(horizon), MAX_ITERATIONS, tolerance)
        if not optimum.converged:
            raise ShredError(f"The pinball's expert did not converge in {MAX_ITERATIONS} iterations.")
        return optimum

    def _coarse_plan(self, state: PinballState, steps: int, guess: Vector | None) -> Vector:
        if not self._coarser:
            return np.zeros((steps, state.velocity.size))
        velocity = self._coarser.problem.flow.steady(state.speeds)
        state = replace(state, velocity=velocity, density=self._density_down @ state.density)
        plan = self._coarser.solve(state, steps, None if guess is None else guess @ self._control_down.T)
        return np.asarray(plan.point @ self._control_up.T)

    def _preconditioner(self, horizon: Horizon) -> Preconditioner:
        """Return an approximate inverse of the Hessian.

        A control is split into a shift of the target, and a remainder whose mean over the target is zero.
        The penalty on roughness sets the remainder's curvature. A shift escapes that penalty, but adds up
        over time into a displacement, so the inverse of its curvature is a second difference in time.
        """
        nodes, steps = self.problem.flow.nodes, horizon.steps
        weights = self._mass @ np.transpose([gaussian(nodes, centre) for centre in horizon.centres])
        weights = (weights / weights.sum(axis=0))[..., None]  # (nodes, steps, 1)
        difference = np.eye(steps) - np.eye(steps, k=-1)
        in_time = (difference @ difference.T + MIXING**2 * np.eye(steps)) / SHIFT

        def precondition(gradient: Vector) -> Vector:
            loads = gradient.reshape(steps, -1, 2).swapaxes(0, 1)  # (nodes, steps, 2)
            net = loads.sum(axis=0)
            remainder = (loads - weights * net).reshape(len(nodes), -1)
            smooth = self._smoothing.solve(remainder).reshape(loads.shape)
            controls = smooth + (in_time @ net - (weights * smooth).sum(axis=0))
            return np.asarray(controls.swapaxes(0, 1).reshape(steps, -1))

        return precondition


def interpolation(known: Vector, wanted: Vector) -> Any:
    """Return the matrix that interpolates linearly from the `known` positions to the `wanted` ones."""
    triangulation = Delaunay(known)
    triangles = triangulation.find_simplex(wanted, tol=1e-9)
    affine = triangulation.transform[triangles]
    weights = np.einsum("nij,nj->ni", affine[:, :2], wanted - affine[:, 2])
    weights = np.column_stack([weights, 1 - weights.sum(axis=1)])
    indices = (np.repeat(np.arange(len(wanted)), 3), triangulation.simplices[triangles].ravel())
    return sparse.csr_matrix((weights.ravel(), indices), (len(wanted), len(known)))

"""Incompressible Navier-Stokes on Taylor-Hood (P2-P1) elements, with natural boundary conditions.

    v̇ − νΔv + (v·∇)v + ∇p = u,   ∇·v = 0

Time steps are the second-order IMEX scheme (2,2,2) of Ascher, Ruuth and Spiteri: Stokes implicit,
convection explicit. Both stages have one matrix, so a single factorisation serves every step.
The pressure is first order in time, because it balances the explicit convection.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from skfem import Basis, BilinearForm, ElementTriP1, ElementTriP2, ElementVector

from shred_sim.numerics.forms import continuity, mass, viscous
from shred_sim.numerics.sparse_lu import symmetric_lu
from shred_sim.plant import Vector

GAMMA = 1 - np.sqrt(0.5)
DELTA = 1 - 0.5 / GAMMA


class NavierStokes:
    """A time stepper for a flow driven by a body force. Velocities are nodal values: x, y, x, y."""

    def __init__(self, mesh: Any, viscosity: float, step_s: float) -> None:
        self.step_s = step_s
        self.velocity_basis = Basis(mesh, ElementVector(ElementTriP2()), intorder=5)
        self.pressure_basis = self.velocity_basis.with_element(ElementTriP1())
        scalar = self.velocity_basis.with_element(ElementTriP2())
        self.nodes: Vector = scalar.doflocs.T
        self.mass = BilinearForm(mass).assemble(self.velocity_basis)

        self._inertia = self.mass / (GAMMA * step_s)
        momentum = self._inertia + viscosity * BilinearForm(viscous).assemble(self.velocity_basis)
        divergence = BilinearForm(continuity).assemble(self.velocity_basis, self.pressure_basis)
        # A trace of compressibility lets SuperLU keep a symmetric ordering, which makes far less fill.
        compressibility = -1e-14 * sparse.identity(self.pressure_basis.N)
        stokes = sparse.bmat([[momentum, divergence.T], [divergence, compressibility]], format="csc")
        self._stokes = symmetric_lu(stokes)

        # Convection is worked out on the reference triangle, for all elements at once.
        values, slopes = zip(*(scalar.elem.lbasis(scalar.X, shape) for shape in range(6)), strict=True)
        self._values = np.transpose(values)  # (points, shapes)
        self._slopes = np.transpose(slopes, (1, 2, 0))  # (2, points, shapes)
        self._inverse_jacobian = scalar.mapping.invDF(scalar.X)[..., 0].copy()  # (2, 2, elements)
        self._weights = scalar.dx.T.copy()  # (points, elements)
        self._dofs = np.stack([2 * scalar.element_dofs, 2 * scalar.element_dofs + 1])  # (2, shapes, elements)

    def step(self, velocity: Vector, load: Callable[[float], Vector]) -> tuple[Vector, Vector]:
        """Return the velocity and pressure one time step later.

        `load(s)` is ∫u·w plus any boundary traction, at s seconds into the step.
        """
        inertia = self._inertia @ velocity
        first = load(0.0) - self.convection(velocity)
        stage, _ = self._solve(inertia + first)
        second = load(GAMMA * self.step_s) - self.convection(stage)
        stokes_at_stage = inertia + first - self._inertia @ stage
        return self._solve(
            inertia + (DELTA * first + (1 - DELTA) * second - (1 - GAMMA) * stokes_at_stage) / GAMMA
        )

    def convection(self, velocity: Vector) -> Vector:
        """∫ (v·∇)v · w"""
        nodal = velocity[self._dofs]
        v = self._values @ nodal
        transport = sum(
            (towards[0] * v[0] + towards[1] * v[1]) * (slope @ nodal)
            for towards, slope in zip(self._inverse_jacobian, self._slopes, strict=True)
        )
        local = self._values.T @ (self._weights * transport)
        return np.asarray(np.bincount(self._dofs.ravel(), local.ravel()), np.float64)

    def norm_squared(self, field: Vector) -> float:
        """∫ |field|²"""
        return float(field @ (self.mass @ field))

    def _solve(self, momentum: Vector) -> tuple[Vector, Vector]:
        solution = self._stokes.solve(np.concatenate([momentum, np.zeros(self.pressure_basis.N)]))
        return solution[: len(momentum)], solution[len(momentum) :]

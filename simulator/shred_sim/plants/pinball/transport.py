"""A P1 density y carried by a P2 wind w, with no flux through any boundary, and the discrete adjoint.

    ẏ + ∇·(−η∇y + wy) = 0

Zero flux is the weak form's natural condition, so mass is conserved whatever the wind. A Crank-Nicolson step
solves (M + ½Δt L(w)) z = M y for the density z halfway, and goes on to 2z − y.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from skfem import Basis, ElementTriP1, ElementTriP2
from skfem.models.poisson import laplace, mass

from shred_sim.numerics.sparse_lu import Solve, SparsityPattern
from shred_sim.plant import Vector


@dataclass(frozen=True)
class ForwardSolution:
    """A forward solve, with what its adjoint needs again."""

    densities: Vector  # (steps + 1, vertices)
    solves: Sequence[Solve]


class Transport:
    """A Crank-Nicolson solver for the advection and diffusion of a density on one mesh."""

    def __init__(self, mesh: Any, diffusivity: float, step_s: float) -> None:
        basis = Basis(mesh, ElementTriP1(), intorder=3)
        self.mass = mass.assemble(basis)
        self._pattern = SparsityPattern(self.mass)
        constant = self.mass + step_s / 2 * diffusivity * laplace.assemble(basis)
        self._constant = np.ravel(constant[self._pattern.rows, self._pattern.columns])
        self._advection = step_s / 2 * _advection(basis, self._pattern)

    def carry(self, density: Vector, winds: Vector) -> ForwardSolution:
        """Advance `density` one step for each of `winds`: (steps, 2 × nodes), components interleaved."""
        densities, solves = [density], []
        for entries in (self._advection @ winds.T).T + self._constant:
            solves.append(self._pattern.factorise(entries))
            densities.append(2 * solves[-1](self.mass @ densities[-1], False) - densities[-1])
        return ForwardSolution(np.array(densities), solves)

    def wind_gradient(self, forward: ForwardSolution, slopes: Vector) -> Vector:
        """A cost's gradient in the winds, given its `slopes` in the density after each step."""
        multipliers, adjoint = np.empty_like(slopes), np.zeros(slopes.shape[1])
        for step in reversed(range(len(slopes))):
            adjoint += slopes[step]
            multipliers[step] = forward.solves[step](2 * adjoint, True)
            adjoint = self.mass @ multipliers[step] - adjoint
        halfway = (forward.densities[1:] + forward.densities[:-1]) / 2
        products = multipliers.T.take(self._pattern.rows, 0) * halfway.T.take(self._pattern.columns, 0)
        return np.asarray(-(self._advection.T @ products).T)


def _advection(basis: Any, pattern: SparsityPattern) -> Any:
    """The matrix that takes a wind w to the entries −∫ φⱼ w·∇φᵢ."""
    wind_basis = basis.with_element(ElementTriP2())
    slopes = np.array([shape.grad[..., 0] for (shape,) in basis.basis])  # (3, 2, triangles)
    linear, quadratic = (np.array([shape for (shape,) in each.basis]) for each in (basis, wind_basis))
    local = -np.einsum("ice,jke->ijkce", slopes, np.einsum("jeq,keq,eq->jke", linear, quadratic, basis.dx))
    i, j, k, component, triangle = np.indices(local.shape).reshape(5, -1)
    entries = pattern.find(basis.element_dofs[i, triangle], basis.element_dofs[j, triangle])
    return sparse.csr_matrix((local.ravel(), (entries, 2 * wind_basis.element_dofs[k, triangle] + component)))

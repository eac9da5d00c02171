"""Incompressible Navier-Stokes on Taylor-Hood (P2-P1) elements, with Dirichlet velocity boundaries.

    v̇ − νΔv + (v·∇)v + ∇p = 0,   ∇·v = 0

Wherever a component is not prescribed, its traction (ν∇v − pI)n is zero. Some normal component must be
left free in this way, or the pressure has no level.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from skfem import Basis, BilinearForm, ElementTriP1, ElementTriP2, ElementVector
from skfem.helpers import ddot, div, grad

from shred_common.errors import ShredError
from shred_sim.numerics.convection import Convection
from shred_sim.numerics.forms import continuity, mass, viscous
from shred_sim.plant import Vector

MAX_ITERATIONS = 40
GRAD_DIV = 0.3
SUBGRID = 0.02


def stabilising(v: Any, w: Any, cell: Any) -> Any:
    """h (GRAD_DIV ∇·v ∇·w + SUBGRID ∇v′ : ∇w′), where ∇v′ is what ∇v differs by from its element's mean."""
    mean = (grad(v) * cell.share).sum(axis=-1, keepdims=True)
    return cell.h * (GRAD_DIV * div(v) * div(w) + SUBGRID * ddot(grad(v) - mean, grad(w)))


class BoundedFlow:
    """The assembled operators of a flow with Dirichlet boundaries, and a solver for its steady state.

    Velocities are nodal values with their components interleaved: x, y, x, y.

    Args:
        prescribed: The components that are prescribed on each named boundary. {"left": "xy", "top": "y"}
            is an inflow and a wall with free slip.
        speed: A typical speed. It turns on stabilisation, for a mesh too coarse for the Reynolds number.
    """

    def __init__(self, mesh: Any, viscosity: float, prescribed: dict[str, str], speed: float = 0.0) -> None:
        self.viscosity = viscosity
        self.velocity_basis = Basis(mesh, ElementVector(ElementTriP2()), intorder=5)
        self.pressure_basis = self.velocity_basis.with_element(ElementTriP1())
        self.scalar_basis = self.velocity_basis.with_element(ElementTriP2())
        self.nodes: Vector = self.scalar_basis.doflocs.T
        self.mass = BilinearForm(mass).assemble(self.velocity_basis)
        self.stiffness = BilinearForm(viscous).assemble(self.velocity_basis)
        self.diffusion = viscosity * self.stiffness
        if speed:
            share = self.velocity_basis.dx / self.velocity_basis.dx.sum(axis=1, keepdims=True)
            self.diffusion += speed * BilinearForm(stabilising).assemble(self.velocity_basis, share=share)
        self.divergence = BilinearForm(continuity).assemble(self.velocity_basis, self.pressure_basis)
        self.convection = Convection(self.scalar_basis)
        fixed = [
            2 * self.nodes_on(name) + "xy".index(axis) for name, axes in prescribed.items() for axis in axes
        ]
        self.fixed = np.unique(np.concatenate(fixed))
        self.free = np.setdiff1d(np.arange(self.nodes.size + self.pressure_basis.N), self.fixed)

    def nodes_on(self, boundary: str) -> Any:
        return np.unique(self.scalar_basis.get_dofs(boundary).all())

    def steady(self, velocity: Vector) -> tuple[Vector, Vector]:
        """Return the steady velocity and pressure.

        `velocity` holds the prescribed values, and elsewhere a first guess. Picard's iteration, which
        converges from further off, hands over to Newton's.
        """
        velocity, pressure, change = np.array(velocity, float), np.zeros(self.pressure_basis.N), 1.0
        for _ in range(MAX_ITERATIONS):
            momentum = self.momentum(velocity)
            residual = np.concatenate(
                [momentum @ velocity + self.divergence.T @ pressure, self.divergence @ velocity]
            )
            if change < 0.1:
                momentum += self.convection.of_wind(velocity)
            jacobian = sparse.bmat([[momentum, self.divergence.T], [self.divergence, None]], format="csc")
            step = np.zeros(len(residual))
            step[self.free] = splu(jacobian[self.free][:, self.free]).solve(residual[self.free])
            velocity, pressure = velocity - step[: len(velocity)], pressure - step[len(velocity) :]
            change = np.abs(step[: len(velocity)]).max() / (np.abs(velocity).max() or 1.0)
            if change < 1e-9:
                return velocity, pressure
        raise ShredError(f"No steady flow was found at viscosity {self.viscosity:g}. Try a finer mesh.")

    def momentum(self, wind: Vector) -> Any:
        """The matrix of −νΔv + (wind·∇)v."""
        form = self.convection
        convection = sparse.csr_matrix((form.entries(wind), (form.rows, form.columns)))
        return self.diffusion + sparse.kron(convection, sparse.identity(2), format="csr")

    def force(self, boundary: str, velocity: Vector, pressure: Vector) -> Vector:
        """Return the force (x, y) of a steady flow on a body, from the residual at its nodes."""
        residual = self.momentum(velocity) @ velocity + self.divergence.T @ pressure
        return np.asarray(-residual.reshape(-1, 2)[self.nodes_on(boundary)].sum(axis=0))

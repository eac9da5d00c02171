"""The steady flow that three spinning cylinders stir in a closed square, and what drifts in it."""

from typing import Any

import numpy as np
from scipy import sparse
from skfem import MeshTri

from shred_common.errors import ShredError
from shred_sim.numerics.meshing import Circle, graded, perforated_rectangle
from shred_sim.numerics.navier_stokes_dirichlet import BoundedFlow
from shred_sim.numerics.sparse_lu import symmetric_lu
from shred_sim.plant import Vector

VISCOSITY = 1.0
CYLINDERS = (Circle(-0.5, -0.5, 0.15), Circle(0.5, -0.5, 0.15), Circle(0.0, 0.5, 0.15))
MAX_ITERATIONS = 50


def pinball_mesh(edge: float) -> Any:
    """Mesh the square symmetrically about x = 0, with edges from `edge` on the cylinders to twice that."""
    holes = [Circle(cylinder.y, cylinder.x, cylinder.radius) for cylinder in CYLINDERS]
    transposed = perforated_rectangle((-1, 1), (-1, 1), holes, graded(holes, edge, 2 * edge), mirrored=True)
    mesh = MeshTri(transposed.p[::-1].copy(), transposed.t)
    return mesh.with_boundaries({"all": mesh.boundary_facets()})


class SteadyFlow:
    """A solver for the steady flow. Velocities are (nodes, 2) on P2 nodes, the vertices first."""

    def __init__(self, mesh: Any) -> None:
        self.equations = flow = BoundedFlow(mesh, VISCOSITY, {"all": "xy"})
        self.nodes = flow.nodes
        # A trace of compressibility gives the enclosed pressure a level, and SuperLU a symmetric ordering.
        compressibility = -1e-12 * sparse.identity(flow.pressure_basis.N)
        stokes = sparse.bmat(
            [[VISCOSITY * flow.stiffness, flow.divergence.T], [flow.divergence, compressibility]]
        )
        self._stokes = stokes.tocsr()[flow.free]
        self._factors = symmetric_lu(self._stokes[:, flow.free])
        self._cells = flow.scalar_basis.element_dofs.T.copy()  # three vertices, then three midpoints
        corners = np.concatenate([mesh.p[:, mesh.t], np.ones((1, *mesh.t.shape))])
        self._barycentric = np.linalg.inv(corners.transpose(2, 0, 1)).transpose(1, 2, 0).copy()

    def steady(self, speeds: Vector) -> Vector:
        """The flow for these anticlockwise rim speeds.

        The Reynolds number is under 1, so convection is a small correction to Stokes flow. Iterating on it
        needs no factorisation of its own.
        """
        flow, form = self.equations, self.equations.convection
        unknowns = np.concatenate([self._rim_velocity(speeds).ravel(), np.zeros(flow.pressure_basis.N)])
        velocity, load = unknowns[: self.nodes.size].reshape(-1, 2), np.zeros_like(unknowns)
        for _ in range(MAX_ITERATIONS):
            before = velocity.copy()
            unknowns[flow.free] -= self._factors.solve(self._stokes @ unknowns + load[flow.free])
            if np.abs(velocity - before).max() < 1e-9:
                return velocity
            convection = sparse.coo_matrix((form.entries(velocity.ravel()), (form.rows, form.columns)))
            load[: velocity.size] = np.ravel(convection @ velocity)
        raise ShredError(f"No steady flow was found for the rim speeds {speeds}. Keep them from -1 to 1.")

    def drift(self, velocity: Vector, position: Vector, duration_s: float) -> Vector:
        """Where the flow carries a point, by one Runge-Kutta step."""
        slopes = [self._velocity_at(velocity, position)]
        for share in (0.5, 0.5, 1.0):
            slopes.append(self._velocity_at(velocity, position + share * duration_s * slopes[-1]))
        return np.asarray(position + duration_s / 6 * np.dot((1, 2, 2, 1), slopes))

    def sample(self, values: Vector, position: Vector) -> float:
        """The value at one position of a field that is given on the vertices."""
        nodes, weights = self._locate(position)
        return float(weights @ values[nodes[:3]])

    def _velocity_at(self, velocity: Vector, position: Vector) -> Vector:
        nodes, (a, b, c) = self._locate(position)
        shapes = (a * (2 * a - 1), b * (2 * b - 1), c * (2 * c - 1), 4 * a * b, 4 * b * c, 4 * a * c)
        return np.asarray(np.dot(shapes, velocity[nodes]))

    def _locate(self, position: Vector) -> tuple[Any, Vector]:
        """Return the nodes of the triangle that holds `position`, and its barycentric coordinates."""
        weights = np.array([*position, 1.0]) @ self._barycentric  # (3, triangles)
        triangle = weights.min(axis=0).argmax()
        return self._cells[triangle], weights[:, triangle]

    def _rim_velocity(self, speeds: Vector) -> Vector:
        velocity, boundary = np.zeros_like(self.nodes), self.equations.nodes_on("all")
        for cylinder, speed in zip(CYLINDERS, speeds, strict=True):
            rim = boundary[cylinder.distance(self.nodes[boundary]) < 1e-9]
            x, y = (self.nodes[rim] - (cylinder.x, cylinder.y)).T
            velocity[rim] = speed / cylinder.radius * np.column_stack([-y, x])
        return velocity

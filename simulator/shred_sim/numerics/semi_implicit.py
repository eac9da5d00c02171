"""Semi-implicit Euler steps of a bounded flow, and their discrete adjoint.

    (v − v₀) ÷ Δt − νΔv + (v₀·∇)v + ∇p = 0,   ∇·v = 0

It is first order, and stable at any step. Fluid that enters through the outflow meets a traction that takes
its kinetic energy away, as it could otherwise feed the flow without bound.

Each step has a matrix of its own. All share one pattern and one ordering, and the adjoint reuses the factors.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from skfem import LinearForm

from shred_sim.numerics.navier_stokes_dirichlet import BoundedFlow
from shred_sim.numerics.sparse_lu import symmetric_lu
from shred_sim.plant import Vector

BACKFLOW_ONSET = 0.5  # the speed over which backflow's traction sets in, to keep the step differentiable
UNPIVOTED = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


@dataclass(frozen=True)
class Step:
    """The result of one time step, with what its adjoint needs."""

    previous: Vector
    velocity: Vector
    pressure: Vector
    reaction: Vector  # the force of the fluid on the boundary, at each node with a prescribed velocity
    system: "System | None"  # None where it was dropped to save memory


class System:
    """One step's matrix with its free unknowns first, and the factors of their block."""

    def __init__(self, matrix: Any, free: int) -> None:
        self.matrix = matrix
        self.factors = splu(matrix[:free, :free], "NATURAL", relax=1, panel_size=1, **UNPIVOTED)


class SemiImplicit:
    """A time stepper for a `BoundedFlow`. `outflow` names a boundary that faces towards +x."""

    def __init__(self, flow: BoundedFlow, step_s: float, outflow: str) -> None:
        self.flow, self._inertia = flow, flow.mass / step_s
        self._outlet = flow.nodes_on(outflow)
        edge = flow.scalar_basis.boundary(outflow)
        self._lengths = LinearForm(lambda w, _: w).assemble(edge)[self._outlet]

        blocks = [[self._inertia + flow.diffusion, flow.divergence.T], [flow.divergence, None]]
        stokes = sparse.bmat(blocks, format="coo")
        self._order = np.concatenate([_elimination_order(flow, stokes), flow.fixed])
        self._velocities, self._pressures = np.split(np.argsort(self._order), [flow.nodes.size])
        self._free, self._size = len(flow.free), len(self._order)
        self._build_pattern(stokes)

    def advance(self, previous: Vector, prescribed: Vector) -> Step:
        """Take one step from `previous`. `prescribed` is a velocity, read only at Dirichlet nodes."""
        system, load = self._system(previous), self._embed(self._inertia @ previous)
        unknowns = self._solve(system, load, prescribed)
        reaction = (load - system.matrix @ unknowns)[self._velocities]
        return Step(previous, unknowns[self._velocities], unknowns[self._pressures], reaction, system)

    def response(self, previous: Vector, prescribed: Vector) -> Vector:
        """How the next velocity changes with each column of `prescribed`."""
        load = np.zeros((self._size, prescribed.shape[1]))
        return np.asarray(self._solve(self._system(previous), load, prescribed)[self._velocities])

    def adjoint(self, step: Step, gradient: Vector) -> tuple[Vector, Vector]:
        """Turn a gradient in the step's velocity into gradients in its `previous` and `prescribed`."""
        system, load = step.system or self._system(step.previous), self._embed(gradient)
        multipliers = np.zeros(self._size)
        multipliers[: self._free] = system.factors.solve(load[: self._free], "T")
        of_prescribed = (load - system.matrix.T @ multipliers)[self._velocities]
        dual = multipliers[self._velocities]
        of_previous = self._inertia @ dual - self.flow.convection.wind_gradient(step.velocity, dual)
        work = (dual * step.velocity).reshape(-1, 2)[self._outlet].sum(axis=1)
        of_previous[2 * self._outlet] -= work * self._backflow(step.previous)[1]
        return of_previous, of_prescribed

    def _system(self, wind: Vector) -> System:
        matrix = self._constant.copy()
        matrix.data += self._gather @ np.concatenate(
            [self.flow.convection.entries(wind), self._backflow(wind)[0]]
        )
        return System(matrix, self._free)

    def _backflow(self, wind: Vector) -> tuple[Vector, Vector]:
        """The drag ½ ∫ max(−wind·n, 0) at each node of the outflow, softened, and its slope in wind·n."""
        inward = np.maximum(-wind[2 * self._outlet], 0)
        onset = inward / (inward + BACKFLOW_ONSET)
        return self._lengths / 2 * inward * onset, -self._lengths / 2 * onset * (2 - onset)

    def _solve(self, system: System, load: Vector, prescribed: Vector) -> Vector:
        unknowns = np.zeros_like(load)
        unknowns[self._free :] = prescribed[self.flow.fixed]
        unknowns[: self._free] = system.factors.solve((load - system.matrix @ unknowns)[: self._free])
        return unknowns

    def _embed(self, momentum: Vector) -> Vector:
        load = np.zeros(self._size)
        load[self._velocities] = momentum
        return load

    def _build_pattern(self, stokes: Any) -> None:
        """Build the constant matrix on the full pattern, and the map that adds the wind's entries to it."""
        form, rank = self.flow.convection, np.argsort(self._order)
        rows, columns = (np.concatenate([nodes, self._outlet]) for nodes in (form.rows, form.columns))
        keys = rank[np.concatenate([stokes.col, 2 * columns, 2 * columns + 1])] * self._size
        keys += rank[np.concatenate([stokes.row, 2 * rows, 2 * rows + 1])]
        keys, slots = np.unique(keys, return_inverse=True)
        values = np.bincount(slots[: stokes.nnz], stokes.data, len(keys))
        self._constant = sparse.csc_matrix((values, (keys % self._size, keys // self._size)))
        entries = np.tile(np.arange(len(rows)), 2)
        shape = (len(keys), len(rows))
        self._gather = sparse.csr_matrix((np.ones(len(entries)), (slots[stokes.nnz :], entries)), shape)


def _elimination_order(flow: BoundedFlow, stokes: Any) -> Any:
    """Order by minimum degree, with each pressure after its edges' velocities so that no pivot is zero."""
    pattern = abs(stokes.tocsc()[flow.free][:, flow.free]) + sparse.identity(len(flow.free))
    turn = np.full(stokes.shape[0], -1.0)
    turn[flow.free] = symmetric_lu(pattern).perm_c
    edges = turn[flow.velocity_basis.facet_dofs].max(axis=0) + 0.5
    for ends in flow.velocity_basis.mesh.facets:
        np.maximum.at(turn, flow.nodes.size + ends, edges)
    return flow.free[np.argsort(turn[flow.free], kind="stable")]

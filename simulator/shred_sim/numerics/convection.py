"""The convection form on P2 triangles, and its derivatives, for all elements at once.

    c(a; v, w) = ∫ ((a·∇)v + ½ (∇·a) v) · w

The advecting velocity `a` is called the wind. The second term vanishes for an exact flow; on a mesh, it
keeps convection from creating energy.
The form is linear in the wind, so each element's matrix is twelve numbers times one reference tensor.
"""

from typing import Any

import numpy as np
from scipy import sparse

from shred_sim.plant import Vector


class Convection:
    """The form c on a scalar P2 `basis`. Velocities are nodal values with components interleaved."""

    def __init__(self, basis: Any) -> None:
        value, slope = map(np.array, zip(*(basis.elem.lbasis(basis.X, k) for k in range(6)), strict=True))
        advective = np.einsum("q,kq,iq,jaq->kaij", basis.W, value, value, slope)
        dilatation = np.einsum("q,kaq,iq,jq->kaij", basis.W, slope, value, value)
        self._tensor = (advective + dilatation / 2).reshape(12, 36)
        self._nodes = basis.element_dofs.T.copy()  # (elements, 6)
        self.rows, self.columns = np.repeat(self._nodes, 6, axis=1).ravel(), np.tile(self._nodes, 6).ravel()

        # From a wind to its twelve numbers: each node's velocity along each reference axis, times the area.
        metric = (basis.mapping.invDF(basis.X) * abs(basis.mapping.detDF(basis.X)))[..., 0]
        element, node, axis, component = np.indices((len(self._nodes), 6, 2, 2)).reshape(4, -1)
        places = (12 * element + 2 * node + axis, 2 * self._nodes[element, node] + component)
        self._to_reference = sparse.csr_matrix((metric[axis, component, element], places))
        self._from_reference = self._to_reference.T.tocsr()

    def entries(self, wind: Vector) -> Vector:
        """Return the matrix of c(wind; ·, ·) for one component, as entries to sum at `rows`, `columns`."""
        return np.ravel((self._to_reference @ wind).reshape(-1, 12) @ self._tensor)

    def of_wind(self, v: Vector) -> Any:
        """The matrix that takes a wind a to c(a; v, ·)."""
        local = np.tensordot(self._local(v), self._tensor.reshape(12, 6, 6), (1, 2))
        element, component, number, node = np.indices(local.shape).reshape(4, -1)
        places = (2 * self._nodes[element, node] + component, 12 * element + number)
        return sparse.csr_matrix((local.ravel(), places)) @ self._to_reference

    def wind_gradient(self, v: Vector, w: Vector) -> Vector:
        """The gradient of c(a; v, w) with respect to a."""
        pairs = self._local(w) @ self._local(v).transpose(0, 2, 1)
        return np.asarray(self._from_reference @ np.ravel(pairs.reshape(-1, 36) @ self._tensor.T))

    def _local(self, v: Vector) -> Vector:
        """Gather a velocity by element: (elements, nodes, components)."""
        return np.asarray(v.reshape(-1, 2).take(self._nodes, axis=0))

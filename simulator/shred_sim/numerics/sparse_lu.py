"""LU factors of finite-element matrices. A solve of the control problem makes thousands with one pattern."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgbtrf, dgbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee

from shred_sim.numerics.navier_stokes_imex import symmetric_lu
from shred_sim.plant import Vector

WIDEST_BAND = 64  # up to here LAPACK's banded LU is the faster, and beyond it SuperLU takes less memory
Solve = Callable[[Vector, bool], Vector]  # from a right-hand side, and whether to transpose the matrix


class Pattern:
    """Where a matrix has entries. Any other with that symmetric pattern is then one vector."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix.tocsc().sorted_indices()
        self.rows, self.columns = self._matrix.tocoo().row, self._matrix.tocoo().col
        self._order = reverse_cuthill_mckee(self._matrix, symmetric_mode=True)
        self._rank = np.argsort(self._order)
        below = self._rank[self.rows] - self._rank[self.columns]
        self._band = int(below.max())
        self._in_band = self._rank[self.columns] * (3 * self._band + 1) + 2 * self._band + below

    def find(self, rows: Any, columns: Any) -> Any:
        """Where in that vector these entries are."""
        size = len(self._order)
        return np.searchsorted(self.columns * np.int64(size) + self.rows, columns * np.int64(size) + rows)

    def factorise(self, entries: Vector) -> Solve:
        return self._banded(entries) if self._band <= WIDEST_BAND else self._sparse(entries)

    def _banded(self, entries: Vector) -> Solve:
        band, storage = self._band, np.zeros((len(self._order), 3 * self._band + 1))
        storage.ravel()[self._in_band] = entries
        factors, pivots, _ = dgbtrf(storage.T, band, band, overwrite_ab=True)
        return lambda b, transposed: dgbtrs(factors, band, band, b[self._order], pivots, transposed)[0][
            self._rank
        ]

    def _sparse(self, entries: Vector) -> Solve:
        matrix = sparse.csc_matrix((entries.copy(), self._matrix.indices, self._matrix.indptr))
        factors = symmetric_lu(matrix, least_pivot=0.01)
        return lambda b, transposed: factors.solve(b, "T" if transposed else "N")

"""Sparse LU factorisation. One optimal-control solve factorises thousands of matrices of one pattern."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgbtrf, dgbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from shred_sim.plant import Vector

MAX_BANDWIDTH = 64  # up to here LAPACK's banded LU is the faster, and beyond it SuperLU takes less memory
Solve = Callable[[Vector, bool], Vector]  # (right-hand side, whether to transpose the matrix) -> solution


def symmetric_lu(matrix: Any, pivot_threshold: float = 0.0) -> Any:
    """Factorise with SuperLU, in the ordering that gives a symmetric pattern the least fill."""
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=pivot_threshold, options=options)


class SparsityPattern:
    """A symmetric pattern of non-zeros, analysed once. A matrix is then just a vector of its entries."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix.tocsc().sorted_indices()
        self.rows, self.columns = self._matrix.tocoo().row, self._matrix.tocoo().col
        self._order = reverse_cuthill_mckee(self._matrix, symmetric_mode=True)
        self._rank = np.argsort(self._order)
        below = self._rank[self.rows] - self._rank[self.columns]
        self._band = int(below.max())
        self._in_band = self._rank[self.columns] * (3 * self._band + 1) + 2 * self._band + below

    def find(self, rows: Any, columns: Any) -> Any:
        """Return the positions of these matrix entries in the vector of entries."""
        size = len(self._order)
        return np.searchsorted(self.columns * np.int64(size) + self.rows, columns * np.int64(size) + rows)

    def factorise(self, entries: Vector) -> Solve:
        """Factorise the matrix with these entries, and return a function that solves with it."""
        return self._banded(entries) if self._band <= MAX_BANDWIDTH else self._sparse(entries)

    def _banded(self, entries: Vector) -> Solve:
        band, storage = self._band, np.zeros((len(self._order), 3 * self._band + 1))
        storage.ravel()[self._in_band] = entries
        factors, pivots, _ = dgbtrf(storage.T, band, band, overwrite_ab=True)

        def solve(b: Vector, transposed: bool) -> Vector:
            solution, _ = dgbtrs(factors, band, band, b[self._order], pivots, transposed)
            return np.asarray(solution[self._rank])

        return solve

    def _sparse(self, entries: Vector) -> Solve:
        matrix = sparse.csc_matrix((entries.copy(), self._matrix.indices, self._matrix.indptr))
        factors = symmetric_lu(matrix, pivot_threshold=0.01)
        return lambda b, transposed: factors.solve(b, "T" if transposed else "N")

"""Factors of an M-matrix whose elimination ends in a large dense block, as a well-mixed one's does.

SuperLU spends nearly all its time in that block, which LAPACK factorises twenty times as fast. So
the nodes with few neighbours are eliminated first, many at a time, and the core goes to LAPACK.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse import csr_array, diags_array

from ..._numerics.searches import rows_of
from .fill import most_entries, undirected

_DENSE = 0.03  # the share of nonzero entries from which the rest counts as dense
_LEAST_YIELD = 0.005  # the share of the nodes that a round must eliminate to be worth its time


class _Round(NamedTuple):
    """On the nodes `gone` and `kept`, a matrix [[diagonal, right], [lower * diagonal, rest]]."""

    gone: np.ndarray
    kept: np.ndarray
    diagonal: np.ndarray
    right: csr_array
    lower: csr_array


class Reduction:
    """Rounds of elimination, and the core that they leave."""

    def __init__(self, matrix: csr_array) -> None:
        self.rounds, rng = [], np.random.default_rng(0)
        while matrix.nnz < _DENSE * min((n := len(matrix.indptr) - 1) ** 2, most_entries()):
            chosen = _independent(undirected(matrix), rng)
            gone, kept = np.flatnonzero(chosen), np.flatnonzero(~chosen)
            if len(gone) < _LEAST_YIELD * n or not len(kept):
                break
            diagonal, rows = matrix.diagonal().take(gone), matrix[kept]
            right, lower = matrix[gone][:, kept], rows[:, gone] @ diags_array(1 / diagonal)
            matrix = csr_array(rows[:, kept] - lower @ right)
            self.rounds.append(_Round(gone, kept, diagonal, right, lower))
        self.core, self.size = matrix, len(matrix.indptr) - 1


class CoreFactors:
    def __init__(self, reduction: Reduction) -> None:
        self._rounds = reduction.rounds
        # The transpose is dominant by columns, so LAPACK does not pivot.
        self._lu = lu_factor(reduction.core.toarray().T, overwrite_a=True, check_finite=False)

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        parts = []
        for gone, kept, diagonal, right, lower in self._rounds:
            parts.append(part := (rhs[gone].T / diagonal).T)
            rhs = rhs[kept] - (right.T @ part if transpose else lower @ rhs[gone])
        solution = lu_solve(self._lu, rhs, trans=0 if transpose else 1, check_finite=False)
        for (gone, kept, diagonal, right, lower), part in zip(
            self._rounds[::-1], parts[::-1], strict=True
        ):
            whole = np.empty((len(gone) + len(kept), *solution.shape[1:]))
            back = lower.T @ solution if transpose else ((right @ solution).T / diagonal).T
            whole[gone], whole[kept] = part - back, solution
            solution = whole
        return solution


def _independent(graph: csr_array, rng: np.random.Generator) -> np.ndarray:
    """The nodes of low degree that have no neighbour of lower degree. Chance breaks the ties."""
    degrees = np.diff(graph.indptr)
    ranks, least = degrees + rng.random(len(degrees)), np.full(len(degrees), np.inf)
    np.minimum.at(least, rows_of(graph), ranks.take(graph.indices))
    return (ranks == least) & (degrees <= np.median(degrees))

"""Symmetric Gauss–Seidel iteration on an M-matrix.

A few sweeps often solve a stiff Markov chain whose factors would fill in, such as the chain of a
reliable system with many parts.
"""

import numpy as np
from scipy.sparse import csr_array

from ..._numerics.searches import rows_of
from .factors import Factors, keep_entries
from .system import Inverse
from .tuning import TUNING


def symmetric_gauss_seidel(matrix: csr_array) -> Inverse:
    """The approximate inverse that consists of one forward sweep and one backward sweep."""
    rows, diagonal = rows_of(matrix), matrix.diagonal()
    # A triangular matrix does not fill in, so SuperLU serves here only as a triangular solver.
    lower, upper = (
        Factors(keep_entries(matrix, triangle))
        for triangle in (matrix.indices <= rows, matrix.indices >= rows)
    )

    def inverse(rhs: np.ndarray, transpose: bool) -> np.ndarray:
        first, second = (upper, lower) if transpose else (lower, upper)
        return second.solve(diagonal * first.solve(rhs, transpose), transpose)

    return inverse


def relax(
    matrix: csr_array, inverse: Inverse, rhs: np.ndarray, transpose: bool
) -> np.ndarray | None:
    """Solve by the stationary iteration `x += inverse(residual)`, accurately in each component.

    Returns `None` if the iteration converges too slowly.
    """
    operator, diagonal = matrix.T if transpose else matrix, matrix.diagonal()
    tolerance, rate = TUNING.backward_error, TUNING.sweep_rate
    value, residual, max_norm = np.zeros_like(rhs), rhs, np.inf
    for _ in range(TUNING.max_sweeps):
        value = value + inverse(residual, transpose)
        residual = rhs - operator @ value
        errors, terms = np.abs(residual), diagonal * np.abs(value) + np.abs(rhs)
        if (errors <= tolerance * np.maximum(terms, TUNING.negligible * terms.max())).all():
            return value
        # The residual's 1-norm has to stay below a geometrically falling limit. It need not fall
        # below the tolerance, since the tiny components may go on converging after that.
        norm = max(errors.sum(), tolerance * terms.sum())
        if not errors.sum() <= max(max_norm, tolerance * terms.sum()):
            break
        max_norm = min(max_norm * rate, norm / rate**TUNING.sweep_lag)
    return None

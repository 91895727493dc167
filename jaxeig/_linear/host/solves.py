"""The host's side of the two solves of `AbstractLinearSolver`.

Each is direct if the matrix is factorised completely, and otherwise a preconditioned iteration.
`SparseSystem.solve` makes that choice.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from scipy.sparse.linalg import LinearOperator, gcrotmk

from ..base import diagonal_shift
from .paths import strongest_paths
from .system import FactorPlan, HostBlocks, Inverse, SparseSystem
from .tuning import TUNING

Map = Callable[[np.ndarray], np.ndarray]

_ROUNDING = diagonal_shift(float)  # a few units of roundoff in float64


def solve_bordered(
    matrix: Any,
    free: np.ndarray,
    border: Any,
    rtol: Any,
    plan: FactorPlan,
    rhs: np.ndarray,
    *,
    always_factorise: bool,
) -> tuple[tuple[np.ndarray, np.ndarray, bool, np.ndarray], FactorPlan]:
    """Solve the system of a `Border`. Returns the fields of `SolvedBordered`, and the next plan."""
    if not free.any():
        return (0 * rhs, 0 * rhs, True, np.ones_like(rhs)), plan
    system = SparseSystem(matrix, free, plan, always_factorise)
    system.shift(diagonal_shift(rhs.dtype) * system.given_diagonal)
    labels, column, weights = (
        array.take(system.nodes) for array in (border.blocks.labels, border.column, border.weights)
    )
    weights, blocks = weights.astype(float), HostBlocks(labels)
    weights /= np.maximum(blocks.sum(weights), np.finfo(float).tiny)
    border = border._replace(blocks=blocks, column=column.astype(float), weights=weights)
    free_rhs = rhs.take(system.nodes).astype(float)

    def attempt(inverse: Inverse, max_products: int) -> tuple[tuple[np.ndarray, Any], bool]:
        product, precondition, mean = border.system(system.matrix.dot, inverse)
        value, converged = gcrot(product, precondition, free_rhs, float(rtol), max_products)
        return (value, mean), converged

    try:
        (value, mean), converged = system.solve(attempt)
    except OverflowError:
        value, mean, converged = 0 * free_rhs, 1, False
    scalar = border.scalar(value)
    solution = system.scatter(value - scalar), system.scatter(scalar)
    return (*solution, converged, system.scatter(mean, fill=1)), system.plan()


def solve_pinned(
    matrix: Any,
    free: np.ndarray,
    plan: FactorPlan,
    rhs: np.ndarray,
    transpose: bool,
    always_factorise: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Solve with the matrix or its transpose on the `free` nodes, and with the identity elsewhere.

    Leading axes of `rhs` hold several right-hand sides, which share the factors. Returns the
    solutions, and a flag for each that says whether all of them converged.
    """
    solution, converged = rhs.astype(float), True
    if free.any():
        system = SparseSystem(matrix, free, plan, always_factorise)
        system.shift(
            _ROUNDING * np.where(system.diagonal > 0, system.diagonal, system.given_diagonal)
        )
        free_rhs = solution[..., system.nodes].reshape(-1, len(system.nodes))
        try:
            values, converged = solve_each(system, free_rhs, transpose)
        except OverflowError:
            values, converged = np.full_like(free_rhs, np.inf), False
        solution[..., system.nodes] = values.reshape(*rhs.shape[:-1], -1)
    return solution, np.full(rhs.shape[:-1], converged)


def solve_each(
    system: SparseSystem, rhs: np.ndarray, transpose: bool, first: Inverse | None = None
) -> tuple[np.ndarray, bool]:
    """Solve for each row of `rhs`, accurately in each component, and say whether all converged.

    `first` is the preconditioner to try first, if the system is not factorised.
    """

    def attempt(inverse: Inverse, max_products: int) -> tuple[np.ndarray, bool]:
        if not max_products:
            return inverse(rhs.T, transpose).T, True
        norms = np.abs(rhs).max(axis=1)
        # A right-hand side of zeros gives zeros, and one that is not finite gives NaN throughout.
        solutions = rhs * 0 * norms[:, None]
        for k in np.flatnonzero(np.isfinite(norms) & (norms > 0)):
            unit = rhs[k] / norms[k]
            value, converged = _solve_componentwise(system, inverse, unit, transpose, max_products)
            solutions[k] = norms[k] * value
            if not converged:
                return solutions, False
        return solutions, True

    return system.solve(attempt, first)


def _solve_componentwise(
    system: SparseSystem, inverse: Inverse, rhs: np.ndarray, transpose: bool, max_products: int
) -> tuple[np.ndarray, bool]:
    """Iterate until the componentwise backward error is small. `rhs` has a maximum norm of 1.

    A Krylov iteration is accurate only relative to the greatest component. So each pass solves for
    a correction, with the rows and columns scaled by the component sizes from the previous pass.
    Taking those sizes along the strongest paths keeps the scaled matrix's entries moderate.
    """
    matrix = system.matrix.T.tocsr() if transpose else system.matrix
    tolerance = TUNING.backward_error
    absolute, value, scale = abs(matrix), np.zeros_like(rhs), np.ones_like(rhs)
    for _ in range(TUNING.max_passes):

        def precondition(v: np.ndarray, scale: np.ndarray = scale) -> np.ndarray:
            return inverse(scale * v, transpose) / scale

        def product(v: np.ndarray, scale: np.ndarray = scale) -> np.ndarray:
            return matrix @ (scale * v) / scale

        residual = (rhs - matrix @ value) / scale
        rtol = tolerance / 2 / max(np.abs(residual).max(), tolerance)
        change, converged = gcrot(product, precondition, residual, rtol, max_products)
        value = value + scale * change
        if not converged:
            return value, False
        terms = absolute @ np.abs(value) + np.abs(rhs)
        floor = TUNING.negligible * max(terms.max(), 1)
        if (np.abs(rhs - matrix @ value) <= tolerance * np.maximum(terms, floor)).all():
            return value, True
        # Components within the error of this pass are discarded, and found again by the next one.
        noise = TUNING.pass_noise * max(np.abs(change).max(), 1) * scale
        value = np.where(np.abs(value) > noise, value, 0)
        paths = np.exp(strongest_paths(matrix, np.maximum(np.abs(value), np.abs(rhs))))
        scale = np.maximum(paths, np.where(value == 0, np.maximum(noise, floor), floor))
    return value, False


def gcrot(
    product: Map, precondition: Map, rhs: np.ndarray, rtol: float, max_products: int
) -> tuple[np.ndarray, bool]:
    """Solve by GCROT, a restarted GMRES that recycles a subspace, and say whether it converged.

    Convergence is tested after each cycle, on the maximum norm of the true residual. If
    `max_products` is 0, the preconditioner is taken to be the exact inverse.
    """
    norm = np.abs(rhs).max()
    if not max_products or norm == 0:
        return precondition(rhs), True
    n, rhs, value = len(rhs), rhs / norm, np.zeros_like(rhs)
    operator, preconditioner = (
        cast(Any, LinearOperator)((n, n), function, dtype=float)
        for function in (product, precondition)
    )
    cycle = functools.partial(gcrotmk, maxiter=1, m=TUNING.gcrot_cycle, k=TUNING.gcrot_recycled)
    residual, recycled, tolerance = rhs, [], rtol
    for products in itertools.count(TUNING.gcrot_cycle, TUNING.gcrot_cycle):
        # SciPy tests the 2-norm. Ask it to reduce that by twice the factor the maximum norm needs.
        reduction = tolerance / np.abs(residual).max() / 2
        try:
            change, _ = cycle(operator, residual, rtol=reduction, M=preconditioner, CU=recycled)
        except ValueError:  # SciPy has met a number that is not finite
            break
        if not np.isfinite(change).all():
            break
        value, previous_norm = value + change, np.linalg.norm(residual)
        residual = rhs - product(value)
        # Near a singular matrix, rounding makes the recycled vectors inconsistent with their stored
        # products. They are therefore dropped when a cycle stalls.
        if np.linalg.norm(residual) > TUNING.gcrot_stall_ratio * previous_norm:
            recycled.clear()
        # The residual cannot be smaller than the rounding error of the product.
        tolerance = rtol + min(4 * _ROUNDING * np.abs(value).max(), 1)
        if np.abs(residual).max() <= tolerance:
            return norm * value, True
        nearly_done = np.linalg.norm(residual) < TUNING.gcrot_fast_ratio * previous_norm
        if products >= max_products and not nearly_done:
            break
    return np.nan_to_num(norm * value), False

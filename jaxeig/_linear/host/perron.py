"""The eigenproblem of Noda's step: the positive vector z with `(I - ρ P) z = σ B z`.

The given matrix is M = I - P. ρ scales its rows, and B is a diagonal mass matrix. The caller shifts
the problem by an upper bound on the tensor's eigenvalue, so the least eigenvalue σ gives the
relative amount by which that bound can be lowered.

If the matrix is factorised, z comes from inverse iteration. Otherwise it comes from ARPACK, or from
inverse iteration on iterative solves if ARPACK is unsuitable or fails. If B is zero, the problem is
a linear system for the free nodes, with z = 1 on the fixed ones.

The *tail* of z consists of its components that are too small for the method to resolve.
"""

import enum
import functools
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import ArpackError, eigs

from ..._numerics.searches import rows_of
from ..base import diagonal_shift
from .inverse import FLOOR, PEAK, floor_of, inverse_iteration
from .paths import strongest_paths
from .solves import solve_each
from .system import AnyFactors, FactorPlan, HostBlocks, Inverse, SparseSystem
from .tuning import TUNING

_LOG_RANGE = np.log(PEAK) - np.log(FLOOR)  # the range of log z that one factorisation resolves


class Outcome(enum.IntEnum):
    """How a step went, which tells the caller what kind of step to take next."""

    REPEAT = 0  # another step of this kind should improve z
    SLOW = 1  # inverse iteration converges slowly on this matrix
    FINISHED = 2  # this method cannot improve z further, and its tail may be only an estimate
    DECLINED = 3  # no vector was found


class Perron(NamedTuple):
    """The result of a step. z is `mantissa * 2**exponent`, and is 1 outside the free nodes."""

    mantissa: Any
    exponent: Any
    eigenvalue: Any  # the eigenvalue σ, at each node of its block
    outcome: Any


class _Eigenpair(NamedTuple):
    """The result of one of the methods, on the free nodes."""

    z: np.ndarray
    floor: float  # the components of z below this are not resolved
    eigenvalue: Any
    outcome: Outcome
    log_tail: np.ndarray | None = None  # an estimate of log z, for use below the floor


def perron(
    matrix: Any,
    row_scale: np.ndarray,
    mass: np.ndarray,
    free: np.ndarray,
    blocks: Any,
    plan: FactorPlan,
    *,
    tolerance: float,
    is_matrix: bool,
    always_factorise: bool,
) -> tuple[Perron, FactorPlan]:
    """Solve the eigenproblem on each block, and return the plan for the next matrix too.

    `matrix` holds M as `Entries`, `row_scale` is ρ, and `mass` is the diagonal of B. `is_matrix`
    says that the tensor is a matrix. The eigenproblem is then exact, so one solution is enough.
    """
    declined = Perron(
        np.ones_like(row_scale),
        np.zeros_like(row_scale),
        np.zeros_like(row_scale),
        Outcome.DECLINED,
    )
    if not free.any():
        return declined, plan
    system = SparseSystem(matrix, free, plan, always_factorise)
    row_scale, mass = (array.take(system.nodes).astype(float) for array in (row_scale, mass))
    # Form I - ρ P as ρ M + (1 - ρ) I. In an eigenproblem a negative 1 - ρ is replaced by 0, so that
    # the result is certain to be an M-matrix.
    system.scale_rows(row_scale)
    system.shift(
        (np.maximum(1 - row_scale, 0) if mass.any() else 1 - row_scale) + diagonal_shift(float)
    )
    labels = blocks.labels.take(system.nodes)
    try:
        factors = system.factors()
        if not mass.any():
            pair = _by_linear_solve(system, factors)
        elif factors:
            pair = _by_inverse(system, factors.solve, TUNING.direct_solves, mass, labels, tolerance)
        else:
            pair = _by_arnoldi(system, mass, labels, tolerance, is_matrix)
            if pair is None:
                solve = functools.partial(_solve_iteratively, system)
                pair = _by_inverse(system, solve, TUNING.iterative_solves, mass, labels, tolerance)
                # So few steps cannot show that inverse iteration converges slowly.
                if pair.outcome == Outcome.SLOW:
                    pair = pair._replace(outcome=Outcome.REPEAT)
    except ArithmeticError:
        pair = None
    if pair is None or not np.isfinite(pair.z + pair.eigenvalue).all():
        return declined, system.plan()

    # The floor is added to z, since clipping z to it could raise some row's Collatz–Wielandt ratio
    # above the caller's upper bound.
    mantissa, exponent = np.frexp(pair.z + pair.floor)
    if pair.log_tail is not None:
        estimated = (pair.z < pair.floor) & np.isfinite(pair.log_tail)
        log2 = np.maximum(pair.log_tail[estimated] / np.log(2), -(2**28))  # this fits in int32
        mantissa[estimated], exponent[estimated] = 2 ** (log2 % 1), log2 // 1
    if mass.any():  # an eigenvector has no scale of its own
        exponent -= exponent.max()
    z = system.scatter(mantissa, fill=1), system.scatter(exponent)
    return Perron(*z, system.scatter(pair.eigenvalue), pair.outcome), system.plan()


def _with_tail(system: SparseSystem, pair: _Eigenpair, exact_range: float) -> _Eigenpair:
    """Attach an estimate of the components below the floor, if there are any.

    If log z ends within `exact_range` of the floor, ask for another step instead, since a few more
    will compute the tail exactly.
    """
    if pair.z.min() >= pair.floor or pair.z.max() < pair.floor:
        return pair
    log_tail = strongest_paths(system.matrix, np.where(pair.z < pair.floor, 0, pair.z))
    if exact_range and log_tail[np.isfinite(log_tail)].min() > np.log(pair.floor) - exact_range:
        return pair._replace(outcome=Outcome.REPEAT)
    return pair._replace(outcome=Outcome.FINISHED, log_tail=log_tail)


def _by_linear_solve(system: SparseSystem, factors: AnyFactors | None) -> _Eigenpair:
    """Solve the case B = 0, whose right-hand side comes from the links to the fixed nodes.

    Without factors, or if they give no finite nonnegative solution, z is only estimated.
    """
    z = factors.solve(system.fixed_sums) if factors else None
    if z is not None and ((z >= 0) & (z < np.inf)).all():
        outcome = Outcome.FINISHED if z.min() >= FLOOR else Outcome.REPEAT
        exact_range = _LOG_RANGE * TUNING.tail_factorisations / 2
        return _with_tail(system, _Eigenpair(z, FLOOR, 0, outcome), exact_range)
    estimate = np.minimum(system.fixed_sums, 1)
    return _with_tail(system, _Eigenpair(estimate, FLOOR, 0, Outcome.FINISHED), 0)


def _solve_iteratively(system: SparseSystem, rhs: np.ndarray, transpose: bool) -> np.ndarray:
    """A solve without complete factors, which raises ArithmeticError if it fails.

    It resolves a smaller range than a direct solve, so a constant is added that covers the
    components which it treats as negligible.
    """
    (solution,), converged = solve_each(system, rhs[None], transpose)
    if not (converged and np.isfinite(solution).all()):
        raise ArithmeticError
    return solution + TUNING.negligible / TUNING.arnoldi_noise * solution.max()


def _by_inverse(
    system: SparseSystem,
    solve: Inverse,
    max_solves: int,
    mass: np.ndarray,
    labels: np.ndarray,
    tolerance: float,
) -> _Eigenpair:
    """Run inverse iteration, and attend to the tail once the rest of z is resolved."""
    z, sigma, slow, resolved = inverse_iteration(
        solve, max_solves, mass, HostBlocks(labels), tolerance
    )
    pair = _Eigenpair(
        z,
        floor_of(z, system.matrix @ z, tolerance),
        sigma,
        Outcome.SLOW if slow else Outcome.REPEAT,
    )
    # An estimated tail is left to Newton's method. On a badly scaled problem, that cannot resolve a
    # set of nodes whose links to the rest are lost in the rounding of their rows. So far more
    # factorisations are then spent on computing the tail exactly.
    exact_range = _LOG_RANGE * (
        TUNING.badly_scaled_tail_factorisations
        if mass.min() < TUNING.badly_scaled_mass
        else TUNING.tail_factorisations
    )
    return _with_tail(system, pair, exact_range) if resolved else pair


def _by_arnoldi(
    system: SparseSystem, mass: np.ndarray, labels: np.ndarray, tolerance: float, is_matrix: bool
) -> _Eigenpair | None:
    """Find 1 - σ with ARPACK, as the rightmost eigenvalue of I - B⁻¹ (I - ρ P).

    A small block keeps z = 1 and σ = 0. Returns `None` if no block is large, if the problem is too
    stiff, or if ARPACK does not find a nonnegative vector.
    """
    large = np.flatnonzero(np.bincount(labels) > TUNING.small_block)
    if not len(large) or mass.min() < TUNING.arnoldi_min_mass or system.is_stiff():
        return None
    matrix, rows = system.matrix, rows_of(system.matrix)
    data = (matrix.indices == rows) - matrix.data / mass.take(rows)
    operator = csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
    z, sigma = np.ones_like(mass), np.zeros_like(mass)
    for label in large:
        nodes = np.flatnonzero(labels == label)
        block = operator if len(nodes) == len(z) else operator[nodes][:, nodes]
        try:
            values, vectors = cast(Any, eigs)(
                block,
                1,
                which="LR",
                v0=z[nodes],
                ncv=TUNING.arnoldi_basis,
                maxiter=TUNING.arnoldi_restarts,
                tol=tolerance / 100,
            )
        except ArpackError:
            return None
        vector = vectors[:, 0] / vectors[np.abs(vectors).argmax(), 0]
        if np.abs(vector - np.abs(vector)).max() > tolerance**0.5:
            return None
        z[nodes], sigma[nodes] = np.abs(vector), 1 - values[0].real
    # At a higher order, the step is repeated until the components of z are within a factor of 2.
    outcome = Outcome.FINISHED if is_matrix or z.min() > 0.5 else Outcome.REPEAT
    pair = _Eigenpair(z, TUNING.arnoldi_noise, sigma, outcome)
    return _with_tail(system, pair, 0) if is_matrix else pair

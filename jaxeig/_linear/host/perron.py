"""The positive vector z with `(I - ρ P) z = fall * column * z`, for M = I - P and a gain ρ.

It comes from inverse iteration where the matrix is factorised or ARPACK fails on it, and else
from ARPACK. If the column is zero, the equation is linear, and the fixed nodes feed the free ones.
"""

import enum
import functools
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import ArpackError, eigs

from ..._numerics.searches import rows_of
from ..base import shift_for
from .inverse import FLOOR, TOP, inverse_iteration
from .paths import strongest_paths
from .solves import NEGLIGIBLE, solve_each
from .system import AnyFactors, Groups, Inverse, Plan, System

_RANGE = np.log(TOP) - np.log(FLOOR)  # the depth of tail that one factorisation resolves
# The solves for each shift. A new shift costs a factorisation, or else one trip of the tracker.
_DIRECT_SOLVES, _ITERATED_SOLVES = 20, 4
_FEW_STEPS, _DWARFED_STEPS = 4, 100  # the factorisations that a tail is worth
_DISTANT = 1e-250  # only this far below the greatest component can underflow leave a hole
_DWARFED = 1e-6  # a column this small means a diagonal that dwarfs the height
_NOISE = 1e-11  # ARPACK's vector is trusted down to this share of its greatest component
_BASIS, _RESTARTS = 24, 50
_STIFF = 1e-3  # a column this small spreads the spectrum too wide for ARPACK
_SMALL_BLOCK = 200  # left to Newton's method, which soon finds it outranked


class Outcome(enum.IntEnum):
    """What should follow."""

    AGAIN = 0
    DRIFTING = 1  # inverse iteration is slow on this matrix
    ROUGH = 2  # z is as good as this method makes it, and its tail may be an estimate
    DECLINED = 3  # nothing was found


class Perron(NamedTuple):
    """z is `mantissa * 2**exponent`, and 1 outside the free nodes."""

    mantissa: Any
    exponent: Any
    fall: Any
    outcome: Any


class _Found(NamedTuple):
    z: np.ndarray
    floor: float  # below which z is unknown
    fall: Any
    outcome: Outcome
    tail: np.ndarray | None = None  # an estimate of log z there


def perron(
    matrix: Any,
    gain: np.ndarray,
    column: np.ndarray,
    free: np.ndarray,
    blocks: Any,
    plan: Plan,
    *,
    aim: float,
    linear: bool,
    eager: bool,
) -> tuple[Perron, Plan]:
    """The model is `linear` if it is exact, so that one solution of it is enough."""
    declined = Perron(
        np.ones_like(gain), np.zeros_like(gain), np.zeros_like(gain), Outcome.DECLINED
    )
    if not free.any():
        return declined, plan
    system = System(matrix, free, plan, eager)
    gain, column = (array.take(system.nodes).astype(float) for array in (gain, column))
    system.scale_rows(gain)
    system.shift((np.maximum(1 - gain, 0) if column.any() else 1 - gain) + shift_for(float))
    labels = blocks.labels.take(system.nodes)
    try:
        factors = system.factors()
        if not column.any():
            found = _fed(system, factors)
        elif factors:
            found = _by_inverse(system, factors.solve, _DIRECT_SOLVES, column, labels, aim)
        else:
            found = _by_arnoldi(system, column, labels, aim, linear)
            if found is None:
                solve = functools.partial(_iterated, system)
                found = _by_inverse(system, solve, _ITERATED_SOLVES, column, labels, aim)
                if found.outcome == Outcome.DRIFTING:  # so few solves are no evidence of that
                    found = found._replace(outcome=Outcome.AGAIN)
    except ArithmeticError:
        found = None
    if found is None or not np.isfinite(found.z + found.fall).all():
        return declined, system.plan()

    # Adding the floor, unlike clipping to it, raises no row's ratio above the bound.
    mantissa, exponent = np.frexp(found.z + found.floor)
    if found.tail is not None:
        guessed = (found.z < found.floor) & np.isfinite(found.tail)
        bits = np.maximum(found.tail[guessed] / np.log(2), -(2**28))
        mantissa[guessed], exponent[guessed] = 2 ** (bits % 1), bits // 1
    if column.any():
        exponent -= exponent.max()
    z = system.spread(mantissa, outside=1), system.spread(exponent)
    return Perron(*z, system.spread(found.fall), found.outcome), system.plan()


def _with_tail(system: System, found: _Found, reach: float) -> _Found:
    """Estimate the tail, unless it ends within `reach` of the floor and can be had exactly."""
    if found.z.min() >= found.floor or found.z.max() < found.floor:
        return found
    tail = strongest_paths(system.matrix, np.where(found.z < found.floor, 0, found.z))
    if reach and tail[np.isfinite(tail)].min() > np.log(found.floor) - reach:
        return found._replace(outcome=Outcome.AGAIN)
    return found._replace(outcome=Outcome.ROUGH, tail=tail)


def _fed(system: System, factors: AnyFactors | None) -> _Found:
    z = factors.solve(system.outside) if factors else None
    if z is not None and ((z >= 0) & (z < np.inf)).all():
        outcome = Outcome.ROUGH if z.min() >= FLOOR else Outcome.AGAIN
        return _with_tail(system, _Found(z, FLOOR, 0, outcome), _RANGE * _FEW_STEPS / 2)
    fed = np.minimum(system.outside, 1)
    return _with_tail(system, _Found(fed, FLOOR, 0, Outcome.ROUGH), 0)


def _iterated(system: System, rhs: np.ndarray, transpose: bool) -> np.ndarray:
    """A solve without factors. It has less range, so it comes with a higher floor."""
    (solution,), converged = solve_each(system, rhs[None], transpose)
    if not (converged and np.isfinite(solution).all()):
        raise ArithmeticError
    return solution + NEGLIGIBLE / _NOISE * solution.max()


def _by_inverse(
    system: System, solve: Inverse, solves: int, column: np.ndarray, labels: np.ndarray, aim: float
) -> _Found:
    z, fall, drifting, final = inverse_iteration(solve, solves, column, Groups(labels), aim)
    found = _Found(z, _floor(system, z, aim), fall, Outcome.DRIFTING if drifting else Outcome.AGAIN)
    # Newton's method cannot see the way out of a trap whose rows dwarf it, so spare it those.
    reach = _RANGE * (_DWARFED_STEPS if column.min() < _DWARFED else _FEW_STEPS)
    return _with_tail(system, found, reach) if final else found


def _floor(system: System, z: np.ndarray, aim: float) -> float:
    """The level that covers the holes in z: rows that receive more than their component shows.

    An entry of the factors that joins two distant nodes can underflow sooner than z does.
    """
    deficits = -(system.matrix @ z)
    holes = (deficits > aim * z) & (deficits < _DISTANT * TOP)
    return max(FLOOR, np.where(holes, deficits, 0).max() / aim)


def _by_arnoldi(
    system: System, column: np.ndarray, labels: np.ndarray, aim: float, linear: bool
) -> _Found | None:
    """1 - fall is the rightmost eigenvalue of I - M / column, on each block that is large."""
    large = np.flatnonzero(np.bincount(labels) > _SMALL_BLOCK)
    if not len(large) or column.min() < _STIFF or system.is_stiff():
        return None
    matrix, rows = system.matrix, rows_of(system.matrix)
    data = (matrix.indices == rows) - matrix.data / column.take(rows)
    model = csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
    z, fall = np.ones_like(column), np.zeros_like(column)
    for label in large:
        nodes = np.flatnonzero(labels == label)
        block = model if len(nodes) == len(z) else model[nodes][:, nodes]
        try:
            values, vectors = cast(Any, eigs)(
                block, 1, which="LR", v0=z[nodes], ncv=_BASIS, maxiter=_RESTARTS, tol=aim / 100
            )
        except ArpackError:
            return None
        vector = vectors[:, 0] / vectors[np.abs(vectors).argmax(), 0]
        if np.abs(vector - np.abs(vector)).max() > aim**0.5:
            return None
        z[nodes], fall[nodes] = np.abs(vector), 1 - values[0].real
    found = _Found(z, _NOISE, fall, Outcome.ROUGH if linear or z.min() > 0.5 else Outcome.AGAIN)
    return _with_tail(system, found, 0) if linear else found

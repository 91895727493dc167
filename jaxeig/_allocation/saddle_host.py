"""SuperLU for the saddle-point systems of `saddle.py`.

Each node's two unknowns are eliminated one after the other, in the minimum-degree order of the
network, and the border comes last. That amounts to 2 × 2 pivots, which stay moderate however close
a row's constraint is to being active.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from .._linear.base import GMRES_RESTART
from .._linear.host.factors import Factors, minimum_degree
from .._linear.host.fill import Cost, estimate, undirected
from .._linear.host.tuning import TUNING


class SaddlePlan(NamedTuple):
    """What one solve has decided, for later systems with the same pattern."""

    order: Any  # the nodes in the order of elimination, once the matrix has been factorised
    # The cycles that GMRES may take for each hundredfold reduction of the residual. It is 0 once
    # the matrix has been factorised.
    cycles: Any
    estimated: Any  # whether `cycles` has been set from the estimated cost of factorising
    iterate_only: Any  # whether factorising has been ruled out


def solve(matrix: Any, plan: SaddlePlan, needed: Any) -> tuple[np.ndarray, bool, SaddlePlan]:
    """Factorise and solve the `Listed` equations, or else give GMRES a larger budget.

    Returns the solution, whether the system was solved, and the next plan. If it was not solved,
    the first result is only a placeholder. A singular matrix gives a solution of NaN.
    """
    rhs = matrix.border.rhs
    if not needed:
        return rhs, False, plan
    too_large = rhs, False, plan._replace(cycles=TUNING.saddle_max_cycles, iterate_only=True)
    if plan.cycles:
        graph = _network(matrix.hessian, len(plan.order))
        # Each entry of the network's own factors becomes a 2 × 2 block.
        scalar = estimate(graph)
        cost = Cost(4 * scalar.entries, 8 * scalar.flops, 2 * scalar.tree_depth)
        work_per_cycle = TUNING.saddle_work_per_product * GMRES_RESTART * graph.nnz
        cycles = min(math.floor(cost.flops / work_per_cycle), TUNING.saddle_max_cycles)
        if not cost.within(np.inf):
            return too_large
        # If factorising costs much more than GMRES has been allowed, let GMRES try once more.
        if cycles > 2 * plan.cycles and not plan.estimated:
            return rhs, False, plan._replace(cycles=cycles, estimated=True)
        plan = plan._replace(order=minimum_degree(graph), cycles=0)

    # The two unknowns of the k-th node in the order move to positions 2 k and 2 k + 1.
    n = len(plan.order)
    positions = np.arange(len(rhs), dtype=np.int32)
    positions[plan.order], positions[plan.order + n] = np.arange(2 * n).reshape(n, 2).T
    array, permuted_rhs = _assembled(matrix, positions), np.empty(len(rhs))
    permuted_rhs[positions] = rhs
    try:
        factors = Factors(array)
    except MemoryError:
        return too_large
    except OverflowError:
        return np.full_like(rhs, np.nan), True, plan
    # Without the border the matrix is nearly singular, so the elimination loses accuracy. One step
    # of iterative refinement recovers it.
    solution = factors.solve(permuted_rhs)
    solution += factors.solve(permuted_rhs - array @ solution)
    return solution.take(positions), True, plan


def _nonzero(unknowns: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """The values, rows and columns of the nonzero entries of some `Coordinates`."""
    rows, columns = np.broadcast_arrays(unknowns[:, None], unknowns[None])
    kept = values != 0
    return values[kept], rows[kept], columns[kept]


def _network(hessian: list, n: int) -> csr_array:
    """The undirected graph that joins two nodes if an entry couples any of their unknowns."""
    parts = [_nonzero(unknowns % n, values) for unknowns, values in hessian]
    _, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    diagonal = np.arange(n, dtype=np.int32)
    indices = np.append(rows, diagonal), np.append(columns, diagonal)
    return undirected(_summed(np.ones(len(indices[0]), np.float32), *indices, n))


def _assembled(matrix: Any, positions: np.ndarray) -> csr_array:
    """The whole matrix, border included, with unknown k moved to `positions[k]`."""
    (inner, border), count = np.split(positions, [len(matrix.shift)]), len(matrix.border.corner)
    inner_indices, border_indices = np.tile(inner, count), border.repeat(len(inner))
    parts = [
        *(_nonzero(positions.take(unknowns), values) for unknowns, values in matrix.hessian),
        (matrix.shift, inner, inner),
        (matrix.border.columns.ravel(), inner_indices, border_indices),
        (matrix.border.rows.ravel(), border_indices, inner_indices),
        (matrix.border.corner.ravel(), border.repeat(count), np.tile(border, count)),
    ]
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return _summed(values.astype(float, copy=False), rows, columns, len(positions))


def _summed(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, size: int) -> csr_array:
    """A sparse matrix from a list of entries, with duplicates summed.

    Converting to CSC and then to CSR amounts to two counting sorts, which make the duplicates
    adjacent. That is far faster than SciPy's own sort of each row.
    """
    listed: Any = coo_array((values, (rows, columns)), (size, size))
    listed.has_canonical_format = True  # so that the first conversion does not sum the duplicates
    array = listed.tocsc().tocsr()
    array.has_canonical_format, array.has_sorted_indices = False, True
    array.sum_duplicates()
    return array

"""A sparse M-matrix on the host, and the decision of how much of it to factorise.

The whole matrix is factorised if that is cheaper than iterating across its graph. Otherwise an
iteration is preconditioned by a part of the matrix: first by the diagonal, and if that fails, by
the factors of the strong links. Once iterating has cost about as much as the complete factors
would, those are computed after all, provided that they fit in memory.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csr_array

from ..._numerics.searches import rows_of
from ..base import diagonal_shift
from .core import CoreFactors
from .factors import Factors, Ordering, Sparsity, keep_entries, sparsity_of
from .tuning import TUNING

T = TypeVar("T")
Inverse = Callable[[np.ndarray, bool], np.ndarray]  # exact or approximate, given (rhs, transpose)
AnyFactors = Factors | CoreFactors


class Extent(enum.IntEnum):
    """How much of the matrix is factorised."""

    UNDECIDED = 0
    DIAGONAL = 1  # only the diagonal, as a preconditioner
    STRONG = 2  # the links that have a large share of their row, as a preconditioner
    COMPLETE = 3  # all of it, by SuperLU
    CORE = 4  # all of it, with a dense core that LAPACK factorises


class FactorPlan(NamedTuple):
    """What one solve has decided, for later matrices with the same pattern."""

    order: Any  # a permutation of all nodes: the order of elimination if the extent is COMPLETE
    extent: Any


class HostBlocks:
    """`Blocks` for NumPy arrays: each reduction gives its block's result at every node.

    If there is only one block, the result is a scalar.
    """

    def __init__(self, labels: np.ndarray) -> None:
        self._labels = None if (labels == labels[0]).all() else labels

    def _reduce(self, operation: np.ufunc, neutral: float, x: np.ndarray) -> Any:
        if self._labels is None:
            return operation.reduce(x)
        totals = np.full(self._labels.max() + 1, neutral, x.dtype)
        operation.at(totals, self._labels, x)
        return totals.take(self._labels)

    def sum(self, x: np.ndarray) -> Any:
        return self._reduce(np.add, 0, x)

    def max(self, x: np.ndarray) -> Any:
        return self._reduce(np.maximum, -np.inf, x)

    def min(self, x: np.ndarray) -> Any:
        return self._reduce(np.minimum, np.inf, x)


class SparseSystem:
    """The principal submatrix of some `Entries` on the free nodes, in the plan's order.

    Where a row sums to zero up to rounding, its diagonal entry is recomputed as the sum of its
    links, as in the method of Grassmann, Taksar and Heyman. Call `shift` before solving, since that
    writes the diagonal into `matrix`.

    Attributes:
        nodes: The node that each row and column stands for.
        matrix: The submatrix, which stores every diagonal entry.
        diagonal: Its diagonal, with any scaling and shift.
        given_diagonal: The diagonal of the `Entries`, before any self-links are subtracted.
        fixed_sums: For each row, the sum of its links to the nodes that are not free.
    """

    def __init__(
        self, matrix: Any, free: np.ndarray, plan: FactorPlan, always_factorise: bool
    ) -> None:
        self.nodes = plan.order[free.take(plan.order)]
        self._plan, self._extent = plan, Extent(int(plan.extent))
        self._always_factorise = always_factorise
        self._factors: AnyFactors | None = None
        n, count = len(free), len(self.nodes)
        # A fixed node has position -1. So has an absent link, whose index of -1 reads entry n.
        numbers, positions = np.arange(count, dtype=np.int32), np.full(n + 1, -1, np.int32)
        positions[self.nodes] = numbers

        # Sort the free rows' links into those to other free nodes, to fixed nodes, and to the row.
        links, values = matrix.links, matrix.values.astype(float, copy=False)
        width = len(values)
        rows = np.tile(positions.take(links.rows).ravel(), width)
        ends, values = links.columns.ravel(), values.ravel()
        columns = positions.take(ends)
        inner = np.flatnonzero((rows >= 0) & (columns >= 0) & (rows != columns))
        outer = np.flatnonzero((rows >= 0) & (columns < 0) & (ends >= 0))
        loops = np.flatnonzero((rows >= 0) & ((rows == columns) | (ends < 0)))
        indices = np.append(rows.take(inner), numbers), np.append(columns.take(inner), numbers)
        self.matrix = csr_array(
            (np.append(-values.take(inner), np.zeros(count)), indices), (count,) * 2
        )
        self._diagonal_indices = np.flatnonzero(self.matrix.indices == rows_of(self.matrix))
        self.fixed_sums = np.bincount(rows.take(outer), values.take(outer), count).astype(float)

        self.given_diagonal = matrix.diagonal.take(self.nodes).astype(float)
        diagonal = self.given_diagonal - np.bincount(rows.take(loops), values.take(loops), count)
        link_sums = self.fixed_sums - self.matrix @ np.ones(count)
        row_sums = (diagonal - link_sums) / (
            diagonal_shift(matrix.diagonal.dtype) * self.given_diagonal
        )
        sums_to_zero = (row_sums > -TUNING.zero_sum_below) & (row_sums < TUNING.zero_sum_above)
        self.diagonal = np.where(sums_to_zero, link_sums, diagonal)

    def scale_rows(self, scale: np.ndarray) -> None:
        self.matrix.data *= np.repeat(scale, np.diff(self.matrix.indptr))
        self.diagonal, self.fixed_sums = scale * self.diagonal, scale * self.fixed_sums

    def shift(self, amount: np.ndarray) -> None:
        """Add `amount` to the diagonal, and write the diagonal into `matrix`."""
        self.diagonal = self.diagonal + amount
        self.matrix.data[self._diagonal_indices] = self.diagonal

    def scatter(self, values: Any, fill: float = 0) -> np.ndarray:
        """A vector over all the nodes, with `values` on the free ones and `fill` elsewhere."""
        vector = np.full(len(self._plan.order), fill, float)
        vector[self.nodes] = values
        return vector

    def plan(self) -> FactorPlan:
        """The plan for the next matrix, with the order of elimination if one was just found."""
        order = self._plan.order
        if isinstance(self._factors, Factors) and self._factors.order is not None:
            fixed = np.flatnonzero(self.scatter(0, fill=1))
            order = np.append(self.nodes.take(self._factors.order), fixed)
        return FactorPlan(order, self._extent)

    def is_stiff(self) -> bool:
        """Whether the strong links are in use, usually since the diagonal was not good enough."""
        return self._extent == Extent.STRONG

    def factors(self) -> AnyFactors | None:
        """The complete factors, or `None` if the plan is to iterate.

        An undecided plan is decided here. A matrix that is not finite raises OverflowError.
        """
        if not np.isfinite(self.matrix.data).all():
            raise OverflowError
        if self._extent == Extent.COMPLETE and not self._factors:
            self._factors = self._if_memory_allows(lambda: Factors(self.matrix))
        elif self._extent == Extent.CORE and not self._factors:
            self._extent = Extent.STRONG  # unless the factorisation succeeds
            self._factorise(np.inf)
        elif self._extent == Extent.UNDECIDED:
            self._extent = Extent.DIAGONAL  # unless the factorisation succeeds
            if self._always_factorise:
                self._factorise(np.inf)
            else:
                self._factorise_in(lambda: self._pattern.worthwhile_ordering(False))
        return self._factors

    def solve(
        self, attempt: Callable[[Inverse, int], tuple[T, bool]], first: Inverse | None = None
    ) -> tuple[T, bool]:
        """Call `attempt(inverse, max_products)` with ever better inverses, until it converges.

        `attempt` returns a result and whether it converged, and the last such pair is returned.
        `max_products` is its budget of products with the matrix, and is 0 if the inverse is exact.
        `first` is a preconditioner to use in place of the diagonal.
        """
        factors = self.factors()
        if not factors and self._extent == Extent.DIAGONAL:
            result, converged = attempt(first or self._diagonal_inverse, TUNING.jacobi_products)
            if converged:
                return result, True
            self._extent = Extent.STRONG
            work_spent = TUNING.work_per_product * TUNING.jacobi_products * self.matrix.nnz
            factors = self._factorise(work_spent)
        if factors:
            return attempt(factors.solve, 0)
        budget = self._pattern.work() / (TUNING.work_per_product * self.matrix.nnz)
        budget = int(np.clip(budget, TUNING.min_strong_products, TUNING.max_strong_products))
        result, converged = attempt(self._strong_inverse, budget)
        factors = None if converged else self._factorise(np.inf)
        return attempt(factors.solve, 0) if factors else (result, converged)

    @functools.cached_property
    def _pattern(self) -> Sparsity:
        return sparsity_of(self.matrix)

    def _factorise(self, max_flops: float) -> AnyFactors | None:
        """Compute and keep the complete factors, if they are within `max_flops` and the memory.

        A dense core is considered only if the work is unlimited.
        """
        with_core = functools.partial(self._pattern.factorise_with_core, self.matrix)
        if max_flops == np.inf and (factors := self._if_memory_allows(with_core)):
            self._extent, self._factors = Extent.CORE, factors
            return factors
        return self._factorise_in(lambda: self._pattern.ordering(max_flops))

    def _factorise_in(self, choose: Callable[[], Ordering | None]) -> Factors | None:
        if factors := self._if_memory_allows(lambda: _factors(self.matrix, choose())):
            self._extent, self._factors = Extent.COMPLETE, factors
        return factors

    def _if_memory_allows(self, factorise: Callable[[], T | None]) -> T | None:
        """The result of `factorise()`. If memory runs out, `None`, and the plan is to iterate."""
        try:
            return factorise()
        except MemoryError:  # the check beforehand does not know how much memory is in use
            self._extent = Extent.STRONG
            return None

    @functools.cached_property
    def _strong_inverse(self) -> Inverse:
        """A preconditioner from the factors of as many strong links as are affordable.

        The links between strongly connected components, and those at a node with at most two
        neighbours, cause little fill and are always kept. If no choice is affordable, the
        preconditioner is the diagonal.
        """
        weights = -np.minimum(self.matrix.data, 0)
        rows = rows_of(self.matrix)
        totals = np.maximum(np.bincount(rows, weights) + self.fixed_sums, np.finfo(float).tiny)
        shares, on_path = weights / totals.take(rows), self._pattern.degrees() <= 2
        always = self._pattern.crossing | on_path.take(rows) | on_path.take(self.matrix.indices)
        always[self._diagonal_indices] = True
        count = self.matrix.nnz
        for threshold in TUNING.strong_thresholds:
            strong = always | (shares >= threshold)
            if strong.sum() < count:  # otherwise these are the same entries as last time
                count, part = strong.sum(), keep_entries(self.matrix, strong)
                work = TUNING.work_per_level * TUNING.min_depth * self.matrix.nnz
                ordering = Sparsity(part.indptr, part.indices).ordering(work)
                if factors := self._if_memory_allows(functools.partial(_factors, part, ordering)):
                    return factors.solve
        return self._diagonal_inverse

    def _diagonal_inverse(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        return rhs / self.diagonal


def _factors(matrix: csr_array, ordering: Ordering | None) -> Factors | None:
    return ordering and Factors(matrix, ordering)

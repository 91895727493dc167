"""A matrix on the host, and how much of it to factorise.

All of it, where that is cheaper than iterating across the graph. Otherwise the factors precondition
an iteration, and they hold as little as will do: first the diagonal, then the strong links. Once
iterating has cost as much as the complete factors would, and if they fit in memory, they are made.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ..._numerics.searches import rows_of
from ..base import shift_for
from .core import CoreFactors
from .factors import Factors, Pattern, kept

T = TypeVar("T")
Inverse = Callable[[np.ndarray, bool], np.ndarray]
AnyFactors = Factors | CoreFactors

# In the estimate's flops for each entry, about what Newton's method spends on iterations for each
# step of the graph's depth. No graph counts as shallower than the second number.
_WORK_A_LEVEL, _LEAST_DEPTH = 1000, 10
_WORK_A_PRODUCT = 200  # the same for one preconditioned iteration of one solve
_PLAIN_PRODUCTS = 300
_FEWEST_PRODUCTS, _MOST_PRODUCTS = 100, 5000  # with the strong links
# A link is strong if it has this share of its row. The first that can be afforded is taken.
_STRONG_SHARES = (1e-4, 0.01, 0.05, 0.15, 0.3, 0.51, np.inf)
_ROUNDED_DOWN, _ROUNDED_UP = 16, 2  # in shifts, the row sums that count as zero


class Extent(enum.IntEnum):
    """What is factorised."""

    UNDECIDED = 0
    DIAGONAL = 1
    STRONG = 2
    COMPLETE = 3
    CORE = 4  # complete too, with a dense core


class Plan(NamedTuple):
    """What one solve hands on to the next."""

    order: Any  # of elimination, once the extent is complete
    extent: Any


class Groups:
    """`Blocks` for NumPy arrays. A reduction over a single block gives a scalar."""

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


class System:
    """The rows and columns of the free nodes, in the plan's order.

    Where a row sums to zero up to rounding, its diagonal entry is rebuilt from its links, as in the
    method of Grassmann, Taksar and Heyman.
    """

    def __init__(self, matrix: Any, free: np.ndarray, plan: Plan, eager: bool) -> None:
        self.nodes = plan.order[free.take(plan.order)]
        self._plan, self._extent, self._eager = plan, Extent(int(plan.extent)), eager
        self._factors: AnyFactors | None = None
        n, count = len(free), len(self.nodes)
        own, places = np.arange(count, dtype=np.int32), np.full(n + 1, -1, np.int32)
        places[self.nodes] = own

        links, values = matrix.links, matrix.values.astype(float, copy=False)
        width = len(values)
        rows = np.tile(places.take(links.rows).ravel(), width)
        ends, values = links.columns.ravel(), values.ravel()
        columns = places.take(ends)
        inner = np.flatnonzero((rows >= 0) & (columns >= 0) & (rows != columns))
        outer = np.flatnonzero((rows >= 0) & (columns < 0) & (ends >= 0))
        loops = np.flatnonzero((rows >= 0) & ((rows == columns) | (ends < 0)))
        indices = np.append(rows.take(inner), own), np.append(columns.take(inner), own)
        self.matrix = csr_array(
            (np.append(-values.take(inner), np.zeros(count)), indices), (count,) * 2
        )
        self._spots = np.flatnonzero(self.matrix.indices == rows_of(self.matrix))
        self.outside = np.bincount(rows.take(outer), values.take(outer), count).astype(float)

        self.size = matrix.diagonal.take(self.nodes).astype(float)
        net = self.size - np.bincount(rows.take(loops), values.take(loops), count)
        balanced = self.outside - self.matrix @ np.ones(count)
        sums = (net - balanced) / (shift_for(matrix.diagonal.dtype) * self.size)
        self.diagonal = np.where((sums > -_ROUNDED_DOWN) & (sums < _ROUNDED_UP), balanced, net)

    def scale_rows(self, scale: np.ndarray) -> None:
        self.matrix.data *= np.repeat(scale, np.diff(self.matrix.indptr))
        self.diagonal, self.outside = scale * self.diagonal, scale * self.outside

    def shift(self, amount: np.ndarray) -> None:
        """Add to the diagonal, and so complete the matrix."""
        self.diagonal = self.diagonal + amount
        self.matrix.data[self._spots] = self.diagonal

    def spread(self, values: Any, outside: float = 0) -> np.ndarray:
        """Values on the free nodes, as a vector over all the nodes."""
        vector = np.full(len(self._plan.order), outside, float)
        vector[self.nodes] = values
        return vector

    def plan(self) -> Plan:
        order = self._plan.order
        if isinstance(self._factors, Factors) and self._plan.extent != Extent.COMPLETE:
            others = np.flatnonzero(self.spread(0, outside=1))
            order = np.append(self.nodes.take(self._factors.order()), others)
        return Plan(order, self._extent)

    def is_stiff(self) -> bool:
        """Whether an iteration on the diagonal alone has failed."""
        return self._extent == Extent.STRONG

    def factors(self) -> AnyFactors | None:
        """The complete factors, if the plan is for those."""
        if not np.isfinite(self.matrix.data).all():
            raise OverflowError
        if self._extent == Extent.COMPLETE and not self._factors:
            self._factors = self._factorised(lambda: Factors(self.matrix, None, ordered=True))
        elif self._extent == Extent.CORE and not self._factors:
            self._extent = Extent.STRONG
            self._complete(np.inf)
        elif self._extent == Extent.UNDECIDED:
            self._extent = Extent.DIAGONAL
            work = np.inf if self._eager else _WORK_A_LEVEL * self.matrix.nnz
            if not self._complete(_LEAST_DEPTH * work):
                self._complete(self._depth() * work)
        return self._factors

    def solve(self, attempt: Callable[[Inverse, int], tuple[T, bool]]) -> tuple[T, bool]:
        """`attempt(inverse, products)`, with ever more of the matrix until it converges.

        It may take that many products with the matrix, which is none if the inverse is exact.
        """
        factors = self.factors()
        if not factors and self._extent == Extent.DIAGONAL:
            found, converged = attempt(lambda rhs, _: rhs / self.diagonal, _PLAIN_PRODUCTS)
            if converged:
                return found, True
            self._extent = Extent.STRONG
            factors = self._complete(_WORK_A_PRODUCT * _PLAIN_PRODUCTS * self.matrix.nnz)
        if factors:
            return attempt(factors.solve, 0)
        products = self._pattern.work() / (_WORK_A_PRODUCT * self.matrix.nnz)
        products = int(np.clip(products, _FEWEST_PRODUCTS, _MOST_PRODUCTS))
        found, converged = attempt(self._strong_inverse, products)
        factors = None if converged else self._complete(np.inf)
        return attempt(factors.solve, 0) if factors else (found, converged)

    @functools.cached_property
    def _pattern(self) -> Pattern:
        return Pattern(self.matrix)

    def _depth(self) -> float:
        """How far the graph extends from its best-connected node."""
        root = np.diff(self.matrix.indptr).argmax()
        distances = dijkstra(abs(self.matrix), indices=root, unweighted=True)
        return distances[np.isfinite(distances)].max()

    def _complete(self, flops: float) -> AnyFactors | None:
        pattern = self._pattern
        around_core = self._factorised(pattern.factorise_around_core) if flops == np.inf else None
        if factors := around_core or self._factorised(lambda: pattern.factorise(flops)):
            self._extent, self._factors = Extent.CORE if around_core else Extent.COMPLETE, factors
        return factors

    def _factorised(self, factorise: Callable[[], T | None]) -> T | None:
        try:
            return factorise()
        except MemoryError:  # others have taken it
            self._extent = Extent.STRONG
            return None

    @functools.cached_property
    def _strong_inverse(self) -> Inverse:
        """With the strong links, and those between components or along paths, which cost little."""
        sizes = -np.minimum(self.matrix.data, 0)
        rows = rows_of(self.matrix)
        totals = np.maximum(np.bincount(rows, sizes) + self.outside, np.finfo(float).tiny)
        shares, on_path = sizes / totals.take(rows), self._pattern.degrees() <= 2
        always = self._pattern.crossing | on_path.take(rows) | on_path.take(self.matrix.indices)
        always[self._spots] = True
        count = self.matrix.nnz
        for least in _STRONG_SHARES:
            strong = always | (shares >= least)
            if strong.sum() < count:
                count, pattern = strong.sum(), Pattern(kept(self.matrix, strong))
                work = _WORK_A_LEVEL * _LEAST_DEPTH * self.matrix.nnz
                if factors := self._factorised(functools.partial(pattern.factorise, work)):
                    return factors.solve
        return lambda rhs, _: rhs / self.diagonal

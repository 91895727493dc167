"""SuperLU's factors of an M-matrix, in an order that keeps them sparse.

An M-matrix needs no pivoting. Without pivoting, no cancellation occurs off the diagonal, so even
the tiny components of a solution have a small relative error.
"""

import contextlib
import functools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import spilu, splu

from ..._numerics.remembered import remembered
from ..._numerics.searches import rows_of
from .core import CoreFactors, Reduction
from .fill import Cost, estimate, undirected
from .tuning import TUNING

# The pivots stay on the diagonal, and the matrix is not equilibrated. Wide panels and relaxed
# supernodes are turned off, since they only slow down matrices as sparse as a network's.
_SUPERLU_OPTIONS: dict[str, Any] = {
    "diag_pivot_thresh": 0,
    "relax": 1,
    "panel_size": 1,
    "options": {"SymmetricMode": True, "Equil": False},
}


@contextlib.contextmanager
def _superlu_errors() -> Iterator[None]:
    """Turn SciPy's RuntimeError into OverflowError or MemoryError, which callers can handle."""
    try:
        yield
    except RuntimeError as error:
        if "singular" in str(error):  # only an overflow can leave a shifted M-matrix singular
            raise OverflowError from error
        if re.search("malloc|calloc|memory", str(error), re.IGNORECASE):
            raise MemoryError from error
        raise RuntimeError(f"SuperLU failed to factorise a matrix: {error}") from error


class Ordering:
    """An order of elimination, and the way to bring a matrix of one pattern into that order."""

    def __init__(self, pattern: csr_array, nodes: np.ndarray) -> None:
        numbered = csr_array(
            (np.arange(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape
        )
        self.nodes, self._sources = nodes, numbered[nodes][:, nodes]
        self._sources.sort_indices()

    def applied(self, matrix: csr_array) -> csr_array:
        sources = self._sources
        return csr_array(
            (matrix.data.take(sources.data), sources.indices, sources.indptr), matrix.shape
        )


class Factors:
    """The sparse LU factors of a matrix that stores every diagonal entry.

    Without an `ordering`, the nodes are eliminated as they stand.
    """

    def __init__(self, matrix: csr_array, ordering: Ordering | None = None) -> None:
        self.order = None if ordering is None else ordering.nodes
        matrix = matrix if ordering is None else ordering.applied(matrix)
        # SuperLU takes compressed columns, which the transpose provides without a copy.
        with _superlu_errors():
            self._lu = splu(matrix.T, "NATURAL", **_SUPERLU_OPTIONS)

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Solve with the matrix or its transpose, for a vector or for each column of a matrix."""
        trans = "N" if transpose else "T"  # the factors are those of the transpose
        if self.order is None:
            return self._lu.solve(rhs, trans)
        solution = np.empty_like(rhs)
        solution[self.order] = self._lu.solve(rhs.take(self.order, axis=0), trans)
        return solution


class Sparsity:
    """The analysis of a matrix's sparsity pattern: two orders of elimination, and their costs.

    One order treats the whole matrix as an undirected graph. The other takes its strongly connected
    components in topological order, so that an acyclic matrix does not fill in at all. `crossing`
    marks the stored entries that join two components.
    """

    def __init__(self, indptr: np.ndarray, indices: np.ndarray) -> None:
        shape = (len(indptr) - 1,) * 2
        self._pattern = csr_array((np.ones(len(indices), bool), indices, indptr), shape)
        self._labels = connected_components(self._pattern, connection="strong")[1]
        self.crossing = self._labels.take(rows_of(self._pattern)) != self._labels.take(indices)

    def ordering(self, max_flops: float) -> Ordering | None:
        """The better order, or `None` if both would exceed `max_flops` or the memory."""
        crossing, links = self.crossing.sum(), self._pattern.nnz - len(self._labels)
        mostly_acyclic = crossing > TUNING.acyclic_share * links
        prefer_components = mostly_acyclic and self._by_components[0].within(max_flops)
        if not prefer_components and self._undirected_cost.within(max_flops):
            return self._undirected_ordering
        if crossing and self._by_components[0].within(max_flops):
            return self._ordering_by_components
        return None

    def worthwhile_ordering(self, always: bool) -> Ordering | None:
        """An order, if factorising costs less than iterating across the graph, or `always`."""
        work = np.inf if always else TUNING.work_per_level * self._pattern.nnz
        # The depth takes a search, so it is measured only if the least budget is too small.
        return self.ordering(TUNING.min_depth * work) or self.ordering(self._depth * work)

    def factorise_with_core(self, matrix: csr_array) -> CoreFactors | None:
        """Factors with a dense core, if SuperLU would be slow, LAPACK faster, and the core fits."""
        flops = self._least_flops()
        if flops < TUNING.slow_flops:
            return None
        reduction = Reduction(matrix)
        entries = float(reduction.size) ** 2
        cost = Cost(entries, 2 / 3 * reduction.size * entries, reduction.size)
        return CoreFactors(reduction) if cost.within(TUNING.lapack_speedup * flops) else None

    def degrees(self) -> np.ndarray:
        """The number of each node's neighbours, ignoring the direction of the links."""
        return np.diff(self._graph.indptr) - 1

    def work(self) -> float:
        """The estimated work of the fastest complete factorisation, in SuperLU's flops.

        To avoid computing the dense core, this assumes that it has a third of the nodes.
        """
        flops, core = self._least_flops(), len(self._labels) / 3
        return min(flops, max(TUNING.slow_flops, 2 / 3 * core**3 / TUNING.lapack_speedup))

    def _least_flops(self) -> float:
        return min(
            self._undirected_cost.flops,
            self._by_components[0].flops if self.crossing.any() else np.inf,
        )

    @functools.cached_property
    def _undirected_ordering(self) -> Ordering:
        return Ordering(self._pattern, minimum_degree(self._graph))

    @functools.cached_property
    def _ordering_by_components(self) -> Ordering:
        # The stable sort keeps the minimum-degree order within each component.
        order = minimum_degree(self._inner_graph)
        ranks = self._by_components[1] * self._labels.take(order)
        return Ordering(self._pattern, order.take(np.argsort(ranks, kind="stable")))

    @functools.cached_property
    def _depth(self) -> float:
        """The greatest distance in links from the node whose row has the most entries."""
        root = np.diff(self._pattern.indptr).argmax()
        distances = dijkstra(self._pattern, indices=root, unweighted=True)
        return distances[np.isfinite(distances)].max()

    @functools.cached_property
    def _graph(self) -> csr_array:
        return undirected(self._pattern)

    @functools.cached_property
    def _inner_graph(self) -> csr_array:
        """The undirected graph without the links between components."""
        return undirected(keep_entries(self._pattern, ~self.crossing))

    @functools.cached_property
    def _undirected_cost(self) -> Cost:
        return estimate(self._graph)

    @functools.cached_property
    def _by_components(self) -> tuple[Cost, int]:
        """The cost of the order by components, and the cheaper direction to take them in.

        The direction is 1 for ascending labels and -1 for descending ones. A link between two
        components fills in along a path of the elimination tree of whichever is eliminated first.
        """
        tails, heads = (
            self._labels.take(ends[self.crossing])
            for ends in (rows_of(self._pattern), self._pattern.indices)
        )
        # SciPy numbers the components in topological order, but does not promise to.
        if not ((tails > heads).all() or (tails < heads).all()):
            return Cost(np.inf, np.inf, np.inf), 1
        inner = estimate(self._inner_graph)
        depths = np.minimum(np.bincount(self._labels), inner.tree_depth)
        firsts = {1: np.minimum(tails, heads), -1: np.maximum(tails, heads)}
        fill, sign = min((depths.take(first).sum(), sign) for sign, first in firsts.items())
        work = 2 * (depths.take(firsts[sign]) ** 2).sum()
        return Cost(inner.entries + fill, inner.flops + work, inner.tree_depth), sign


_sparsity = remembered(Sparsity)


def sparsity_of(matrix: csr_array) -> Sparsity:
    """The analysis of the matrix's stored entries, whatever their values."""
    return _sparsity(matrix.indptr, matrix.indices)


def keep_entries(matrix: csr_array, keep: np.ndarray) -> csr_array:
    """The matrix with only the stored entries that the mask `keep` selects."""
    starts = np.append(0, keep.cumsum()).take(matrix.indptr).astype(matrix.indptr.dtype)
    return csr_array((matrix.data[keep], matrix.indices[keep], starts), matrix.shape)


def _hubs(graph: csr_array) -> np.ndarray:
    degrees = np.diff(graph.indptr)
    return degrees > TUNING.hub_degree * np.sqrt(len(degrees))


def minimum_degree(graph: csr_array) -> np.ndarray:
    """The nodes of an undirected graph in SuperLU's minimum-degree order, with the hubs last.

    SciPy gives that order only as part of a factorisation. So this makes a cheap incomplete one, of
    a diagonally dominant matrix with the graph's pattern, that drops all the fill.
    """
    hubs = _hubs(graph)
    others = np.flatnonzero(~hubs)
    if len(others):
        dominant = graph[others][:, others] + eye_array(len(others)) * (2.0 * graph.nnz)
        with _superlu_errors():
            lu = spilu(
                dominant.T,
                drop_tol=1,
                fill_factor=1,
                permc_spec="MMD_AT_PLUS_A",
                **_SUPERLU_OPTIONS,
            )
        others = others.take(_inverted(lu.perm_c))
    return np.append(others, np.flatnonzero(hubs))


def _inverted(permutation: np.ndarray) -> np.ndarray:
    inverse = np.empty_like(permutation)
    inverse[permutation] = np.arange(len(permutation))
    return inverse

"""The searches of `links.py` on the host, in time proportional to the number of links."""

from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from .remembered import remembered

_SAMPLED_LINKS = 4  # for each node


def rows_of(matrix: csr_array) -> np.ndarray:
    """The row of each stored entry."""
    return np.repeat(np.arange(len(matrix.indptr) - 1, dtype=np.int32), np.diff(matrix.indptr))


def _graph(tails: np.ndarray, heads: np.ndarray, n: int, merged: bool = True) -> csr_array:
    """The adjacency matrix of the links from `tails` to `heads`, omitting any end of -1.

    Merging repeated links takes a sort. SciPy's search for strong components needs it to terminate.
    """
    if min(tails.min(initial=0), heads.min(initial=0)) < 0:
        present = (tails >= 0) & (heads >= 0)
        tails, heads = tails[present], heads[present]
    links: Any = coo_array((np.ones(len(tails)), (tails, heads)), (n, n))
    links.has_canonical_format = not merged
    return links.tocsr()


def _pairs(links: Any) -> tuple[np.ndarray, np.ndarray]:
    """The column and the row of every link, as flat arrays."""
    return links.columns.ravel(), np.broadcast_to(links.rows, links.columns.shape).ravel()


def components(links: Any, n: int, directed: bool = True) -> np.ndarray:
    """For each node, the first node of its component, which if `directed` is strongly connected."""
    return _components(*_pairs(links), n, directed).copy()


@remembered
def _components(columns: np.ndarray, rows: np.ndarray, n: int, directed: bool) -> np.ndarray:
    labels = np.arange(n, dtype=np.int32)
    # In a graph of high degree, a sample of the links usually joins nearly all the nodes. The links
    # within those components then need not be sorted or searched.
    if directed and (step := len(rows) // (_SAMPLED_LINKS * n)) > 1:
        labels = connected_components(_graph(rows[::step], columns[::step], n), True, "strong")[1]
        giant = np.append(labels == np.bincount(labels).argmax(), False)
        rest = np.flatnonzero(~(giant.take(rows) & giant.take(columns)) & (columns >= 0))
        rows, columns = labels.take(rows.take(rest)), labels.take(columns.take(rest))
    merged = connected_components(_graph(rows, columns, n, directed), directed, "strong")[1]
    labels, firsts = merged.take(labels), np.full(n, n, np.int32)
    np.minimum.at(firsts, labels, np.arange(n, dtype=np.int32))
    return firsts.take(labels)


def first_fed(links: Any, start: np.ndarray) -> np.ndarray:
    """The host's version of `Links.first_fed`."""
    n, (columns, rows) = len(start), _pairs(links)
    if len(links.columns) == 1:  # each term has one node, so the rounds are distances
        graph, roots = _graph(columns, rows, n), np.flatnonzero(start)
        return np.minimum(dijkstra(graph, indices=roots, unweighted=True, min_only=True), n)

    # This is a breadth-first search. `uses` lists the terms in which each node occurs, and
    # `missing` counts the nodes of each term that have not been reached yet.
    present, count = np.flatnonzero(columns >= 0), links.rows.size
    uses = csr_array((np.ones(len(present), bool), (columns[present], present % count)), (n, count))
    missing = np.bincount(uses.indices, minlength=count)
    rounds, frontier, round_number = np.where(start, 0, n), np.flatnonzero(start), 0
    while len(frontier):
        round_number += 1
        ends = uses.indptr[frontier + 1]
        lengths = ends - uses.indptr[frontier]
        # Concatenate the frontier's rows of `uses`, without a Python loop.
        terms = uses.indices[np.repeat(ends - lengths.cumsum(), lengths) + np.arange(lengths.sum())]
        np.subtract.at(missing, terms, 1)
        fed = rows[terms[missing[terms] == 0]]
        frontier = np.unique(fed[rounds[fed] == n])
        rounds[frontier] = round_number
    return rounds

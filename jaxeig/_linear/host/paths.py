"""A guess at the size of each component of a solution, which holds beyond the dtype's range."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ..._numerics.searches import rows_of

_SHORTEST = 1e-9  # Dijkstra's method needs lengths that are positive


def strongest_paths(matrix: csr_array, known: np.ndarray) -> np.ndarray:
    """The log of what each row gets from the `known` sizes, through one path of the M-matrix.

    That is a lower bound, since the other paths only add. It is -inf where there is no path.
    """
    n, rows = len(known), rows_of(matrix)
    shares = matrix.data / -np.abs(matrix.diagonal()).take(rows)
    links, seeds = np.flatnonzero(shares > 0), np.flatnonzero(known > 0)
    top = np.log(known.max())
    lengths = np.append(-np.log(shares.take(links)), top - np.log(known.take(seeds)))
    tails = np.append(matrix.indices.take(links), np.full(len(seeds), n, np.int32))
    heads = np.append(rows.take(links), seeds.astype(np.int32))
    graph = csr_array((lengths.clip(_SHORTEST), (tails, heads)), (n + 1, n + 1))
    return top - dijkstra(graph, indices=n)[:n]

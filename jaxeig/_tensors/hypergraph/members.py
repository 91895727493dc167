"""Recovering each edge's nodes from the forms in which a hypergraph stores them."""

from typing import Any

import numpy as np

from .uniform import UniformEdges


def members(graph: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return tables of the edges' tails and heads, with a row for each weight, padded with -1.

    All the nodes of an undirected edge count as its tail, and the table of heads then has no
    columns.
    """
    edges = graph._edges
    count, (loop_nodes, loop_edges) = len(graph.weights), np.asarray(graph._loops)
    if isinstance(edges, UniformEdges):
        ids = np.tile(np.asarray(edges.ids), edges.order)
        tails = _table(ids, np.concatenate(edges.places), count)
        heads = np.zeros((count, 0), int)
    else:
        rows, owners, merged = map(np.asarray, (edges.rows, edges.owners, edges.merged))
        sides = np.asarray(edges.sources), np.asarray(edges.targets) & graph.directed
        tails, heads = (_table(owners[s], rows[s], len(edges.sizes))[merged] for s in sides)
    # The loops are stored separately, so they are added back here. They need at least one column.
    tails = np.pad(tails, ((0, 0), (0, int(not tails.size))), constant_values=-1)
    tails[loop_edges, 0] = loop_nodes
    if graph.directed:
        owners, columns = np.nonzero(heads >= 0)
        heads = _table(
            np.append(owners, loop_edges), np.append(heads[owners, columns], loop_nodes), count
        )
    return tails, heads


def _table(owners: np.ndarray, nodes: np.ndarray, count: int) -> np.ndarray:
    """Return a table whose row k has the sorted nodes with owner k, padded with -1."""
    order, sizes = np.lexsort((nodes, owners)), np.bincount(owners, minlength=count)
    table = np.full((count, sizes.max(initial=0)), -1)
    table[np.arange(table.shape[1]) < sizes[:, None]] = nodes[order]
    return table

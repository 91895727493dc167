"""A table of a tensor's links, which are its entries or edges, by the labels of their nodes."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._tensors.base import AbstractTensor
from .._tensors.dense.tensor import DenseTensor
from .._tensors.hypergraph.tensor import Hypergraph
from .._tensors.hypergraph.uniform import UniformEdges
from .._tensors.sparse.tensor import SparseTensor


class LinkNames(NamedTuple):
    """A table with a row for each link, which gives the labels of the link's nodes.

    Attributes:
        heading: The name of each column.
        rows: The labels for each link. An edge with fewer nodes than others is padded with `None`.
        places: The index of each link in the tensor's flattened entries, values or weights.
        heads: The columns that hold an entry's row or a directed edge's head. It is empty for
            undirected edges.
    """

    heading: list[str]
    rows: list[tuple[Hashable, ...]]
    places: np.ndarray
    heads: list[int]


def link_names(
    tensor: AbstractTensor, labels: Sequence[Hashable], others: Sequence[AbstractTensor] = ()
) -> LinkNames:
    """Tabulate every edge or stored entry of the tensor, with `labels[k]` as the name of node k.

    An entry of a dense tensor is left out if it is zero there and in every dense tensor of the same
    shape among `others`.
    """
    if isinstance(tensor, Hypergraph):
        tails, heads = members(tensor)
        places = np.arange(len(tails))
        heading = _numbered("source" if tensor.directed else "node", tails.shape[1])
        heading += _numbered("target", heads.shape[1])
        nodes, head_columns = np.hstack([tails, heads]), range(tails.shape[1], len(heading))
    else:
        if isinstance(tensor, DenseTensor):
            arrays = [
                np.asarray(t.entries) for t in (tensor, *others) if isinstance(t, DenseTensor)
            ]
            places = np.flatnonzero(
                np.any([a for a in arrays if a.shape == arrays[0].shape], axis=0)
            )
            nodes = np.stack(np.unravel_index(places, tensor.entries.shape), axis=1)
        else:
            assert isinstance(tensor, SparseTensor)
            places, nodes = np.arange(len(tensor.values)), np.asarray(tensor.indices)
        heading, head_columns = ["row", *_numbered("column", tensor.order - 1)], [0]
    named = [*labels, None]  # the padding index -1 selects `None`
    rows = [tuple(named[node] for node in link) for link in nodes.tolist()]
    return LinkNames(heading, rows, places, list(head_columns))


def _numbered(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}{k + 1}" for k in range(count)]


def members(graph: Hypergraph) -> tuple[np.ndarray, np.ndarray]:
    """Return tables of the edges' tails and heads, with a row for each weight, padded with -1.

    All the nodes of an undirected edge count as its tail, and the table of heads then has no
    columns.
    """
    edges: Any = graph._edges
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

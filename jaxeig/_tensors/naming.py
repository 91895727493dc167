"""The labels of a tensor's nodes, and of its entries or edges."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .adjusted import base_of
from .base import AbstractTensor
from .dense import DenseTensor
from .hypergraph import Hypergraph
from .labelled import labelled
from .sparse import SparseTensor
from .uniform import UniformEdges


class LinkNames(NamedTuple):
    """Each link's nodes by label. An edge with fewer than the others has `None` in their place."""

    heading: list[str]
    rows: list[tuple[Hashable, ...]]
    places: np.ndarray  # of those links, among the flattened entries, values or weights
    heads: list[int]  # the columns whose nodes receive, unless the edges are undirected


def labels_of(tensor: AbstractTensor, first: int = 0) -> Sequence[Hashable]:
    return getattr(base_of(tensor), "labels", range(first, first + tensor.dim))


def check_same_nodes(tensors: Mapping[str, AbstractTensor]) -> None:
    """Two tensors must have one order and size, and any labels in one order."""
    (first, a), (second, b) = tensors.items()
    if (a.order, a.dim) != (b.order, b.dim):
        raise ValueError(
            f"The {first} and the {second} must have one order and size, but one has order "
            f"{a.order} and {a.dim:,} nodes, and the other order {b.order} and {b.dim:,}."
        )
    both = has_labels(a) and has_labels(b)
    for k, (one, other) in enumerate(zip(labels_of(a), labels_of(b), strict=True) if both else ()):
        if one != other:
            raise ValueError(
                f"Node {k} is {one!r} in the {first}, but {other!r} in the {second}. Put the "
                "labels in one order, as `nodes` does for a Hypergraph."
            )


def on_nodes(tensor: AbstractTensor, labels: Sequence[Hashable]) -> AbstractTensor:
    """A labelled tensor on these nodes, which include its own."""
    own = labels_of(tensor)
    if list(own) == list(labels):
        return tensor
    if isinstance(tensor, DenseTensor):
        numbers = {label: k for k, label in enumerate(labels)}
        entries, places = np.zeros((len(labels),) * 2), [numbers[label] for label in own]
        entries[np.ix_(places, places)] = tensor.entries
        return labelled(entries, labels)
    assert isinstance(tensor, Hypergraph)
    tails, heads = (
        [[own[k] for k in edge if k >= 0] for edge in side.tolist()] for side in _members(tensor)
    )
    if tensor.directed:
        return Hypergraph.from_directed_edges(
            zip(tails, heads, strict=True), tensor.weights, nodes=labels
        )
    return Hypergraph.from_edges(tails, tensor.weights, nodes=labels)


def has_labels(tensor: AbstractTensor) -> bool:
    return hasattr(type(base_of(tensor)), "labels")


def link_names(tensor: AbstractTensor, labels: Sequence[Hashable]) -> LinkNames:
    """Of every edge or stored entry. A dense array's zeros are left out."""
    if isinstance(tensor, Hypergraph):
        tails, heads = _members(tensor)
        places = np.arange(len(tails))
        heading = _numbered("source" if tensor.directed else "node", tails.shape[1])
        heading += _numbered("target", heads.shape[1])
        nodes, receiving = np.hstack([tails, heads]), range(tails.shape[1], len(heading))
    else:
        if isinstance(tensor, DenseTensor):
            places = np.flatnonzero(np.asarray(tensor.entries))
            nodes = np.stack(np.unravel_index(places, tensor.entries.shape), axis=1)
        else:
            assert isinstance(tensor, SparseTensor)
            places, nodes = np.arange(len(tensor.values)), np.asarray(tensor.indices)
        heading, receiving = ["row", *_numbered("column", tensor.order - 1)], [0]
    named = [*labels, None]
    rows = [tuple(named[node] for node in link) for link in nodes.tolist()]
    return LinkNames(heading, rows, places, list(receiving))


def _numbered(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}{k + 1}" for k in range(count)]


def _members(graph: Hypergraph) -> tuple[np.ndarray, np.ndarray]:
    """For each weight, the tail and the head of its edge, padded with -1."""
    edges: Any = graph._edges
    count, (looped, loops) = len(graph.weights), np.asarray(graph._loops)
    if isinstance(edges, UniformEdges):
        ids = np.tile(np.asarray(edges.ids), edges.order)
        tails = _table(ids, np.concatenate(edges.places), count)
        heads = np.zeros((count, 0), int)
    else:
        rows, owners, merged = map(np.asarray, (edges.rows, edges.owners, edges.merged))
        sides = np.asarray(edges.sources), np.asarray(edges.targets) & graph.directed
        tails, heads = (_table(owners[s], rows[s], len(edges.sizes))[merged] for s in sides)
    tails = np.pad(tails, ((0, 0), (0, int(not tails.size))), constant_values=-1)
    tails[loops, 0] = looped
    if graph.directed:
        owners, columns = np.nonzero(heads >= 0)
        heads = _table(np.append(owners, loops), np.append(heads[owners, columns], looped), count)
    return tails, heads


def _table(owners: np.ndarray, nodes: np.ndarray, count: int) -> np.ndarray:
    """The nodes of each owner, in order."""
    order, sizes = np.lexsort((nodes, owners)), np.bincount(owners, minlength=count)
    table = np.full((count, sizes.max(initial=0)), -1)
    table[np.arange(table.shape[1]) < sizes[:, None]] = nodes[order]
    return table

"""A table of a tensor's links, which are its entries or edges, by the labels of their nodes."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from .._tensors.base import AbstractTensor
from .._tensors.dense.tensor import DenseTensor
from .._tensors.hypergraph.members import members
from .._tensors.hypergraph.tensor import Hypergraph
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

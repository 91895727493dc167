"""The labels of a tensor's nodes, and matching two tensors by them."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from .adjusted import base_of
from .base import AbstractTensor
from .dense import DenseTensor
from .hypergraph import Hypergraph
from .labelled import labelled
from .link_names import members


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
        [[own[k] for k in edge if k >= 0] for edge in side.tolist()] for side in members(tensor)
    )
    if tensor.directed:
        return Hypergraph.from_directed_edges(
            zip(tails, heads, strict=True), tensor.weights, nodes=labels
        )
    return Hypergraph.from_edges(tails, tensor.weights, nodes=labels)


def has_labels(tensor: AbstractTensor) -> bool:
    return hasattr(type(base_of(tensor)), "labels")

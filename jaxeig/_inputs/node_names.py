"""The labels of a tensor's nodes, and the alignment of vectors and other tensors with them."""

import dataclasses
import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._reporting.warnings import warn
from .._tensors.adjusted import AdjustedTensor, base_of
from .._tensors.base import AbstractTensor
from .._tensors.dense.labelled import LabelledMatrix, labelled, match_names, numbering_prefix
from .._tensors.dense.tensor import DenseTensor
from .._tensors.functions.operator import structure_of
from .._tensors.hypergraph.tensor import Hypergraph
from .._tensors.hypergraph.uniform import UniformEdges
from .._tensors.labels import Labels


def labels_of(tensor: AbstractTensor, first: int = 0) -> Sequence[Hashable]:
    """Return the tensor's labels, or consecutive integers from `first` if it has none."""
    return getattr(base_of(tensor), "labels", range(first, first + tensor.dim))


def by_label(values: Any, tensor: AbstractTensor, name: str) -> Any:
    """Reorder a pandas Series or DataFrame to match the tensor's labels, if it has the same ones.

    Anything else is returned unchanged, and so is matched by position. An axis with other labels
    draws a warning, unless they are pandas' default of 0, 1, 2, and so on. For an operator, values
    of its structure become one vector.
    """
    if values is not None and (structure := structure_of(tensor)):
        return structure.flatten(values, name)
    if index_of(values) is None or not has_labels(tensor):
        return values
    return in_order_of(labels_of(tensor), values, name)


def index_of(values: Any) -> list[Hashable] | None:
    """Return the labels of the rows of a pandas Series or DataFrame, and otherwise `None`."""
    pandas = sys.modules.get("pandas")
    is_pandas = pandas is not None and isinstance(values, pandas.Series | pandas.DataFrame)
    return values.index.tolist() if is_pandas else None


def in_order_of(labels: Sequence[Hashable], values: Any, name: str) -> Any:
    """Like `by_label`, for these labels."""
    if index_of(values) is None or set(values.shape) != {len(labels)}:
        return values
    for axis, index in enumerate(values.axes):
        axis_labels = index.tolist()
        if set(axis_labels) == set(labels):
            values = values.take(match_names(labels, axis_labels), axis)
        elif axis_labels != list(range(len(axis_labels))):
            present = set(axis_labels)
            missing = next(label for label in labels if label not in present)
            warn(
                f"{name} lacks the tensor's label {missing!r}, so it is taken by position. Give it "
                "the tensor's labels, or pass `.to_numpy()` to confirm its order."
            )
    return values


def in_same_order(tensors: Mapping[str, AbstractTensor]) -> list[AbstractTensor]:
    """Return the tensors with their nodes in the order of the first one that has labels.

    The keys are the tensors' names in error messages. All must have the same tensor order and
    dimension. Tensors without labels, and matrices that `have_different_prefixes`, are left
    unchanged.
    """
    (first, a), *others = tensors.items()
    for second, b in others:
        if (a.order, a.dim) != (b.order, b.dim):
            raise ValueError(
                f"The {first} and the {second} must have one order and size, but one has order "
                f"{a.order} and {a.dim:,} nodes, and the other order {b.order} and {b.dim:,}."
            )
    named = {name: tensor for name, tensor in tensors.items() if has_labels(tensor)}
    matched, first = dict(tensors), next(iter(named), first)
    for second, b in named.items():
        labels, other_labels = labels_of(named[first]), labels_of(b)
        if labels == other_labels or have_different_prefixes(named[first], b):
            continue
        if missing := set(labels) - set(other_labels):
            raise ValueError(
                f"The {first} has the node {min(missing, key=str)!r}, but the {second} does not. "
                "Give them the same labels, in any order."
            )
        matched[second] = _reordered(b, np.array(match_names(labels, other_labels), np.int32))
    return list(matched.values())


def have_different_prefixes(*tensors: AbstractTensor) -> bool:
    """Whether these are matrices of one size whose labels are numbered with different prefixes.

    Labels such as F1, F2 and U1, U2 do not name the nodes, so such matrices are matched by
    position.
    """
    matrices = all(isinstance(base_of(tensor), LabelledMatrix) for tensor in tensors)
    prefixes = {numbering_prefix(labels_of(tensor)) for tensor in tensors} if matrices else {None}
    return None not in prefixes and len(prefixes) > 1 and len({t.dim for t in tensors}) == 1


def _reordered(tensor: Any, old: np.ndarray) -> Any:
    """Permute a labelled tensor's nodes, so that node k of the result is its node `old[k]`.

    The tensor's values may be traced.
    """
    if isinstance(tensor, AdjustedTensor):
        vectors = jax.tree.map(lambda vector: vector[old], (tensor.scale, tensor.shift))
        return AdjustedTensor(_reordered(tensor.base, old), *vectors)
    old_labels = tensor.labels
    labels = Labels(old_labels[k] for k in old)
    if isinstance(tensor, LabelledMatrix):
        return LabelledMatrix(tensor.entries[old][:, old], labels)
    new, edges = jnp.asarray(np.argsort(old), jnp.int32), tensor._edges
    if isinstance(edges, UniformEdges):
        edges = dataclasses.replace(edges, places=tuple(new[nodes] for nodes in edges.places))
    else:
        edges = dataclasses.replace(edges, rows=new[edges.rows])
    return dataclasses.replace(
        tensor,
        _edges=dataclasses.replace(edges, counts=edges.counts[old]),
        _loops=jnp.stack([new[tensor._loops[0]], tensor._loops[1]]),
        _components=tensor._components[old],
        _labels=labels,
    )


def on_nodes(tensor: AbstractTensor, labels: Sequence[Hashable]) -> AbstractTensor:
    """Rebuild a labelled tensor on the nodes `labels`, which must include all of its own.

    The nodes follow the order of `labels`, and the new ones are isolated.
    """
    old_labels = labels_of(tensor)
    if list(old_labels) == list(labels):
        return tensor
    if isinstance(tensor, DenseTensor):
        numbers = {label: k for k, label in enumerate(labels)}
        entries, positions = np.zeros((len(labels),) * 2), [numbers[label] for label in old_labels]
        entries[np.ix_(positions, positions)] = tensor.entries
        return labelled(entries, labels)
    assert isinstance(tensor, Hypergraph)
    if tensor.directed:
        rebuilt = Hypergraph.from_directed_edges(tensor.edges, tensor.weights, nodes=labels)
        if rebuilt.order != tensor.order:  # the tail of an edge with no head is not stored
            raise ValueError(
                "The hypergraph's order is set by an edge with no head, so its nodes cannot be "
                "matched with another's. Remove that edge."
            )
        return rebuilt
    return Hypergraph.from_edges(tensor.edges, tensor.weights, nodes=labels)


def has_labels(tensor: AbstractTensor) -> bool:
    return hasattr(type(base_of(tensor)), "labels")

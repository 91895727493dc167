"""Padding of sparse tensors and hypergraphs to a few standard sizes.

JAX compiles a program for each shape, so padding lets networks of similar size share their
programs. It adds isolated nodes and terms with a coefficient of zero. Padding needs concrete
values, so where possible it also uses them to find the irreducible blocks on the host.
"""

import math
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool

from .._numerics import searches
from .._numerics.graph import Blocks, Mask
from .._numerics.links import Links
from .._solution import Counts
from .adjusted import AdjustedTensor
from .dense import DenseTensor
from .edges import Labels
from .grouped import GroupedTensor, worth_grouping
from .hypergraph import Hypergraph
from .labelled import LabelledMatrix
from .mixed import MixedEdges
from .opaque import Opaque
from .solvable import Inspection, Rounding, Solvable
from .sparse import SparseTensor
from .traced import TracedTensor
from .uniform import UniformEdges

T = TypeVar("T")


class _SizeRange(NamedTuple):
    """The range in which each standard size is four times the one before.

    Attributes:
        smallest: The smallest standard size.
        coarse_limit: The end of the range. Larger standard sizes grow by a factor of 2**(1/4).
    """

    smallest: int
    coarse_limit: int


class _StandardSizes(NamedTuple):
    """The sizes to which a network is padded.

    Attributes:
        nodes: The range for the number of nodes, and for the number of loops.
        terms: The range for the number of entries or edges.
    """

    nodes: _SizeRange = _SizeRange(smallest=2**7, coarse_limit=2**11)
    terms: _SizeRange = _SizeRange(smallest=2**11, coarse_limit=2**15)


_SIZES = _StandardSizes()


class PaddedTensor(AdjustedTensor):
    """A tensor `base` that has been padded, with a record of which nodes are the original ones.

    The inherited `scale` and `shift` are always `None`.

    Attributes:
        present: A mask of the original nodes.
        blocks: A partition into unions of irreducible blocks. Each added node is its own block.
        blocks_known: Whether `blocks` are known to be the irreducible blocks themselves.
    """

    present: Mask
    blocks: Blocks
    blocks_known: Bool[Array, ""]

    def with_base(self, base: Solvable) -> Solvable:
        return _replace_fields(self, base=base)

    def inspect(self) -> Inspection:
        known = self.blocks_known
        if isinstance(self.base, GroupedTensor):
            known = self.base._quickly_proved_connected(self.present)
        inspection = self.base.inspect()
        return inspection._replace(blocks=self.blocks, may_split=~known, present=self.present)

    def rounding(self) -> Rounding:
        return self.base.rounding()


def padded(tensor: Solvable) -> Solvable:
    """Return the tensor padded to a standard size.

    A dense tensor, a user's own, and one that is already padded keep their size.
    """
    if type(tensor) is AdjustedTensor:
        base = padded(tensor.base)
        return AdjustedTensor(
            base, pad_last_axis(tensor.scale, base.dim, 1), pad_last_axis(tensor.shift, base.dim)
        )
    if type(tensor) is SparseTensor:
        return _padded_entries(tensor)
    return _padded_hypergraph(tensor) if type(tensor) is Hypergraph else tensor


def snapshot(tensor: Solvable) -> Solvable:
    """Return the tensor as a compiled program takes it: without labels or any of a user's code.

    Labels are static fields, so each set of labels would otherwise need its own program. They are
    removed, or replaced by 0 to n - 1. A user's own tensor is traced as it is now.
    """
    if type(tensor) is AdjustedTensor:
        return AdjustedTensor(snapshot(tensor.base), tensor.scale, tensor.shift)
    if type(tensor) is Opaque and not type(tensor.tensor).__module__.startswith("jaxeig."):
        return Opaque(TracedTensor.of(tensor.tensor))
    if type(tensor) is Hypergraph:
        return _replace_fields(tensor, _labels=Labels(range(tensor.dim)))
    return DenseTensor(tensor.entries) if type(tensor) is LabelledMatrix else tensor


def pad_last_axis(array: Any, length: int, value: Any = 0) -> Any:
    """Pad the last axis with `value` to this length. If `array` is `None`, so is the result."""
    if array is None or array.shape[-1] == length:
        return array
    longer = np.full((*array.shape[:-1], length), value, array.dtype)
    longer[..., : array.shape[-1]] = np.asarray(array)
    return longer


def without_padding(output: T, tensor: Solvable) -> T:
    """Remove the padding from every vector in a solver's output. `tensor` is the unpadded tensor.

    `Counts` are left alone, because their array is not indexed by node.
    """

    def cut(leaf: Any) -> Any:
        whole = leaf.ndim == 0 or len(leaf) == tensor.dim
        return leaf if whole else jax.device_put(np.asarray(leaf)[: tensor.dim])

    def is_counts(node: Any) -> bool:
        return isinstance(node, Counts)

    return jax.tree.map(
        lambda node: node if is_counts(node) else cut(node), output, is_leaf=is_counts
    )


def _standard_size(size: int, smallest: int, coarse_limit: int) -> int:
    """Round `size` up to a standard size. `_SizeRange` describes the other arguments."""
    log2_ratio = 2 if size <= coarse_limit else 1 / 4
    steps = math.ceil(math.log2(max(size / smallest, 1)) / log2_ratio)
    return max(math.ceil(smallest * 2 ** (log2_ratio * steps)), size)


def _replace_fields(module: T, **fields: Any) -> T:
    """Copy a module with these fields replaced, static ones included, bypassing `__init__`."""
    # Equinox treats a module from `copy.copy` as still being initialised, and never frees it.
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), **fields)
    return copy


def _wrap_padded(base: Solvable, labels: np.ndarray, blocks_known: Any) -> PaddedTensor:
    """Wrap a padded `base`, given the block labels of the original nodes, which come first."""
    nodes = np.arange(base.dim, dtype=np.int32)
    blocks: Any = np.append(labels, nodes[len(labels) :]).astype(np.int32)
    fields: Any = nodes < len(labels), Blocks(blocks), np.asarray(blocks_known)
    return PaddedTensor(base, None, None, *fields)


def _is_positive(values: np.ndarray) -> np.ndarray:
    return values >= np.finfo(values.dtype).tiny  # XLA flushes subnormal numbers to zero


def _padded_entries(tensor: SparseTensor) -> Solvable:
    indices, values = np.asarray(tensor.indices), np.asarray(tensor.values)
    if indices.size and not (indices.min() >= 0 and indices.max() < tensor.dim):
        return tensor  # the solver will report the invalid index
    n, count = _standard_size(tensor.dim, *_SIZES.nodes), _standard_size(len(values), *_SIZES.terms)
    # The added entries are zeros on the diagonal of the last row, so sorted rows stay sorted.
    filler = np.full((count - len(values), tensor.order), n - 1, np.int32)
    base = _replace_fields(
        tensor, indices=np.r_[indices, filler], values=pad_last_axis(values, count), dim=n
    )
    if worth_grouping(base):
        # Skip the search on the host. If the tensor is well mixed, the quick search in
        # `PaddedTensor.inspect` will prove that it is irreducible.
        return _wrap_padded(base, np.zeros(tensor.dim), False)
    positive_indices: Any = indices[_is_positive(values)].T
    labels = searches.blocks(Links(positive_indices[0], positive_indices[1:]), tensor.dim)
    return _wrap_padded(base, labels, True)


def _padded_hypergraph(graph: Hypergraph) -> PaddedTensor:
    weights, loops = np.asarray(graph.weights), np.asarray(graph._loops)
    # At least one weight of zero is appended. Added loops and uniform edges refer to the first one.
    zero_weight_id = len(weights)
    n = _standard_size(graph.dim, *_SIZES.nodes)
    count = _standard_size(zero_weight_id + 1, *_SIZES.terms)
    loop_count = max(n, _standard_size(loops.shape[1], *_SIZES.nodes))
    if isinstance(graph._edges, UniformEdges):
        # `np.resize` fills the added edges with cyclic copies of the existing ones.
        places = tuple(np.resize(np.asarray(nodes), count) for nodes in graph._edges.places)
        edges = _replace_fields(
            graph._edges, places=places, ids=pad_last_axis(graph._edges.ids, count, zero_weight_id)
        )
    else:
        edges = _padded_lanes(graph._edges, count)
    base = _replace_fields(
        graph,
        weights=pad_last_axis(weights, count),
        _edges=_replace_fields(edges, counts=pad_last_axis(edges.counts, n)),
        _loops=np.stack(
            [
                pad_last_axis(loops[0], loop_count),
                pad_last_axis(loops[1], loop_count, zero_weight_id),
            ]
        ),
        _components=pad_last_axis(graph._components, n),
        _labels=Labels(range(n)),
    )
    # If the edges are undirected and their weights are positive, the connected components are the
    # irreducible blocks.
    blocks_known = graph.symmetric and _is_positive(np.delete(weights, loops[1])).all()
    return _wrap_padded(base, np.asarray(graph._components), blocks_known)


def _padded_lanes(edges: MixedEdges, weight_count: int) -> MixedEdges:
    """Pad mixed edges with lanes and weights that belong to no real edge, and so add no terms."""
    (length, lanes), dummy_edge = edges.rows.shape, len(edges.sizes) - 1
    # A lane costs as much as length² terms, so the standard sizes are divided by that.
    lanes = _standard_size(lanes, *(max(terms // length**2, 1) for terms in _SIZES.terms))
    # Unused weights must point to the last edge, which is how `_is_coupling` recognises them.
    merged, last = np.asarray(edges.merged), weight_count - 1
    return _replace_fields(
        edges,
        rows=pad_last_axis(edges.rows, lanes),
        owners=pad_last_axis(edges.owners, lanes, dummy_edge),
        sources=pad_last_axis(edges.sources, lanes),
        targets=pad_last_axis(edges.targets, lanes),
        sizes=pad_last_axis(edges.sizes, weight_count, 1),
        merged=pad_last_axis(np.where(merged < dummy_edge, merged, last), weight_count, last),
        # This field is static, so it is rounded up to a power of two to let programs be shared.
        repeats=max(8, 2 ** (edges.repeats - 1).bit_length()),
    )

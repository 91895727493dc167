"""Padding of sparse tensors and hypergraphs to a few standard sizes.

JAX compiles a program for each shape, so padding lets networks of similar size share their
programs. It adds isolated nodes and terms with a coefficient of zero. Padding needs concrete
values, so where possible it also uses them to find the irreducible blocks on the host.
"""

import math
from typing import Any, TypeVar

import numpy as np

from .._numerics import searches
from .._numerics.graph import Blocks
from .._numerics.links import Links
from .._numerics.types import Flag, Mask
from .adjusted import AdjustedTensor
from .hypergraph.mixed import MixedEdges
from .hypergraph.tensor import Hypergraph
from .hypergraph.uniform import UniformEdges
from .labels import Labels
from .solvable import Inspection, Rounding, Solvable
from .sparse.tensor import SparseTensor, TransitionRates

T = TypeVar("T")


# The smallest standard size, and the size up to which each is four times the one before. Larger
# ones grow by a factor of 2**(1/4). Loops count as nodes, and entries and edges as terms.
_NODE_SIZES, _TERM_SIZES = (2**7, 2**11), (2**11, 2**15)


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
    blocks_known: Flag

    def inspect(self) -> Inspection:
        inspection = self.base.inspect()
        return inspection._replace(
            blocks=self.blocks, may_split=~self.blocks_known, present=self.present
        )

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
    if type(tensor) is SparseTensor or type(tensor) is TransitionRates:
        return _padded_entries(tensor)
    return _padded_hypergraph(tensor) if type(tensor) is Hypergraph else tensor


def pad_last_axis(array: Any, length: int, value: Any = 0) -> Any:
    """Pad the last axis with `value` to this length. If `array` is `None`, so is the result."""
    if array is None or array.shape[-1] == length:
        return array
    longer = np.full((*array.shape[:-1], length), value, array.dtype)
    longer[..., : array.shape[-1]] = np.asarray(array)
    return longer


def _standard_size(size: int, smallest: int, coarse_limit: int) -> int:
    """Round `size` up to a standard size."""
    log2_ratio = 2 if size <= coarse_limit else 1 / 4
    steps = math.ceil(math.log2(max(size / smallest, 1)) / log2_ratio)
    return max(math.ceil(smallest * 2 ** (log2_ratio * steps)), size)


def replace_fields(module: T, **fields: Any) -> T:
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
    n, count = _standard_size(tensor.dim, *_NODE_SIZES), _standard_size(len(values), *_TERM_SIZES)
    # The added entries are zeros on the diagonal of the last row, so sorted rows stay sorted.
    filler = np.full((count - len(values), tensor.order), n - 1, np.int32)
    base = replace_fields(
        tensor, indices=np.r_[indices, filler], values=pad_last_axis(values, count), dim=n
    )
    links: Any = indices[:, 0], np.where(_is_positive(values), indices[:, 1:].T, -1)
    labels = searches.components(Links(*links), tensor.dim)
    # Above order 2, dropping the terms that join two components may split one further.
    return _wrap_padded(base, labels, tensor.order == 2 or not labels.any())


def _padded_hypergraph(graph: Hypergraph) -> PaddedTensor:
    weights, loops = np.asarray(graph.weights), np.asarray(graph._loops)
    # At least one weight of zero is appended. Added loops and uniform edges refer to the first one.
    zero_weight_id = len(weights)
    n = _standard_size(graph.dim, *_NODE_SIZES)
    count = _standard_size(zero_weight_id + 1, *_TERM_SIZES)
    loop_count = max(n, _standard_size(loops.shape[1], *_NODE_SIZES))
    if isinstance(graph._edges, UniformEdges):
        # `np.resize` fills the added edges with cyclic copies of the existing ones.
        places = tuple(np.resize(np.asarray(nodes), count) for nodes in graph._edges.places)
        edges = replace_fields(
            graph._edges, places=places, ids=pad_last_axis(graph._edges.ids, count, zero_weight_id)
        )
    else:
        edges = _padded_lanes(graph._edges, count)
    base = replace_fields(
        graph,
        weights=pad_last_axis(weights, count),
        _edges=replace_fields(edges, counts=pad_last_axis(edges.counts, n)),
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
    lanes = _standard_size(lanes, *(max(terms // length**2, 1) for terms in _TERM_SIZES))
    # Unused weights must point to the last edge, which is how `_is_coupling` recognises them.
    merged, last = np.asarray(edges.merged), weight_count - 1
    return replace_fields(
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

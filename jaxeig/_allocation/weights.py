"""Reading and scaling the weights of a tensor's links, which an allocation can reduce.

A link is a stored entry off the diagonal, or an edge of a hypergraph that is not a loop.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._runtime.modes import is_concrete
from .._tensors.adjusted import AdjustedTensor, base_of, is_built_in
from .._tensors.base import AbstractTensor
from .._tensors.dense.contractions import is_diagonal
from .._tensors.dense.tensor import DenseTensor
from .._tensors.hypergraph.tensor import Hypergraph
from .._tensors.padded import PaddedTensor
from .._tensors.solvable import Solvable
from .._tensors.sparse.tensor import SparseTensor


def has_link_weights(tensor: AbstractTensor) -> bool:
    """Whether the tensor stores a weight for each link, which a user's own tensor does not."""
    return is_built_in(base_of(tensor))


def have_same_links(a: AbstractTensor, b: AbstractTensor) -> bool:
    """Whether the `link_weights` of two tensors of one shape correspond one to one.

    Traced indices cannot be compared, and are assumed to be equal if their shapes are.
    """
    a, b = base_of(a), base_of(b)
    if a is b or (isinstance(a, DenseTensor) and isinstance(b, DenseTensor)):
        return True
    (leaves_a, tree_a), (leaves_b, tree_b) = (jax.tree.flatten(tensor) for tensor in (a, b))
    if tree_a != tree_b or [x.shape for x in leaves_a] != [y.shape for y in leaves_b]:
        return False
    index_pairs = [
        (x, y) for x, y in zip(leaves_a, leaves_b, strict=True) if not eqx.is_inexact_array(x)
    ]
    return not is_concrete(index_pairs) or all(np.array_equal(x, y) for x, y in index_pairs)


def link_weights(tensor: Solvable) -> Array | None:
    """Return the stored entries, values or weights, with zeros for those that are not links.

    The result is `None` for a user's own tensor.
    """
    base = base_of(tensor)
    if not isinstance(base, DenseTensor | SparseTensor | Hypergraph):
        return None
    return jnp.where(_is_link(base), _stored(base), 0)


def with_scaled_links(tensor: Solvable, factors: Array) -> Solvable:
    """Return the tensor with its `link_weights` multiplied by `factors`. The diagonal is kept."""
    if isinstance(tensor, AdjustedTensor):
        base = with_scaled_links(tensor.base, factors)
        if not isinstance(tensor, PaddedTensor):
            return AdjustedTensor(base, tensor.scale, tensor.shift)
        # The blocks that were found during padding stay valid if the same weights are positive.
        before, after = (jnp.asarray(link_weights(t)) > 0 for t in (tensor.base, base))
        known = tensor.blocks_known & (before == after).all()
        return PaddedTensor(base, None, None, tensor.present, tensor.blocks, known)
    assert isinstance(tensor, DenseTensor | SparseTensor | Hypergraph)
    return eqx.tree_at(_stored, tensor, _stored(tensor) * jnp.where(_is_link(tensor), factors, 1))


def _stored(tensor: DenseTensor | SparseTensor | Hypergraph) -> Array:
    if isinstance(tensor, DenseTensor):
        return tensor.entries
    return tensor.values if isinstance(tensor, SparseTensor) else tensor.weights


def _is_link(tensor: DenseTensor | SparseTensor | Hypergraph) -> Bool[Array, "..."]:
    """Return a mask of the stored numbers that are links."""
    if isinstance(tensor, DenseTensor):
        return ~is_diagonal(tensor.dim, tensor.order)
    return ~tensor._on_diagonal() if isinstance(tensor, SparseTensor) else tensor._is_coupling()

"""Any built-in tensor as a list of terms, from which its second derivatives are assembled."""

import jax
import jax.numpy as jnp

from .._tensors.adjusted import base_of
from .._tensors.dense.tensor import DenseTensor
from .._tensors.solvable import Solvable
from .._tensors.sparse.tensor import SparseTensor
from .._tensors.sparse.terms import AbstractTermTensor


def as_terms(tensor: Solvable) -> AbstractTermTensor:
    """Return a built-in tensor as a list of terms, without any row scaling or diagonal shift.

    A dense tensor becomes a sparse one that lists all its entries.
    """
    base = base_of(tensor)
    if isinstance(base, DenseTensor):
        indices = jnp.indices(base.entries.shape, jnp.int32).reshape(base.order, -1).T
        return SparseTensor(indices, base.entries.ravel(), base.dim)
    assert isinstance(base, AbstractTermTensor)
    return base


def hessian_entry_count(tensor: Solvable) -> int | None:
    """Return the total number of entries in the Hessians of the tensor's elements.

    An element's Hessian has one variable for each of its nodes and one for each of its rows. The
    result is `None` for a user's own tensor, which has no elements.
    """
    base = base_of(tensor)
    if isinstance(base, DenseTensor):
        return (base.order + 1) ** 2 * base.entries.size
    if not isinstance(base, AbstractTermTensor):
        return None
    nodes, rows = jax.eval_shape(lambda: base.elements()[:2])
    return (nodes.shape[0] + rows.shape[0]) ** 2 * nodes.shape[1]

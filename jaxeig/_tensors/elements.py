"""Any built-in tensor as a list of terms, for its second derivatives."""

import jax
import jax.numpy as jnp

from .adjusted import base_of
from .dense import DenseTensor
from .solvable import Solvable
from .sparse import SparseTensor
from .terms import AbstractTermTensor


def as_terms(tensor: Solvable) -> AbstractTermTensor:
    """Without any scale of its rows or shift of its diagonal."""
    base = base_of(tensor)
    if isinstance(base, DenseTensor):
        indices = jnp.indices(base.entries.shape, jnp.int32).reshape(base.order, -1).T
        return SparseTensor(indices, base.entries.ravel(), base.dim)
    assert isinstance(base, AbstractTermTensor)
    return base


def hessian_entries(tensor: Solvable) -> int | None:
    """Of the elements, in their nodes and their rows. A user's own tensor has none."""
    base = base_of(tensor)
    if isinstance(base, DenseTensor):
        return (base.order + 1) ** 2 * base.entries.size
    if not isinstance(base, AbstractTermTensor):
        return None
    nodes, rows = jax.eval_shape(lambda: base.elements()[:2])
    return (nodes.shape[0] + rows.shape[0]) ** 2 * nodes.shape[1]

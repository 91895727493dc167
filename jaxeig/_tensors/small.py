"""The sizes at which a tensor is solved in another way."""

import jax.numpy as jnp

from .._linear.operators import Products
from .._numerics.graph import Blocks
from .._numerics.matrices import SIZES
from .._numerics.types import Square
from .dense.slabs import Slab
from .dense.tensor import DenseTensor
from .solvable import Solvable


def is_small_matrix(tensor: Solvable) -> bool:
    """Whether repeated squaring suits the tensor better than power sweeps."""
    return tensor.order == 2 and tensor.dim <= SIZES.max_small


def is_large_function(tensor: Solvable) -> bool:
    """Whether it can only be applied to vectors, and is too large for its blocks to be searched."""
    return tensor.tags().applied and tensor.dim > SIZES.max_small


def matrix_within(tensor: Solvable, blocks: Blocks) -> Square:
    """The coupling of a tensor of order 2, without the entries that join different blocks."""
    if isinstance(tensor, DenseTensor):
        return Slab(tensor.entries, 0).within(blocks)
    matrix = Products(tensor.coupling).stored(jnp.ones(tensor.dim, tensor.dtype))
    return jnp.where(blocks.labels[:, None] == blocks.labels[None, :], matrix, 0)

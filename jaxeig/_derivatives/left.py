"""The matrix whose dominant eigenvector is a tensor's left one.

With F the coupling, w is a null vector of the transposed Jacobian of `F(x) - (λ - d) x^{m-1}`. So

    Nᵀ w = λ w,    N_ij = (∂F_i/∂x_j) / ((m - 1) x_j^{m-2}) + d_i δ_ij.

For a matrix, N is the matrix itself. Solving that as an eigenproblem of its own makes every
component as accurate as x's are, which the adjoint does only for those of w x^{m-1}.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._numerics.graph import Blocks, Mask, node_numbers, take
from .._numerics.programs import jit
from .._numerics.wide import Wide, scale_entries
from .._tensors.adjusted import AdjustedTensor
from .._tensors.base import AbstractTensor, Vector
from .._tensors.dense import DenseTensor
from .._tensors.slabs import Slab
from .._tensors.solvable import Solvable
from .._tensors.sparse import SparseTensor
from .._tensors.terms import AbstractTermTensor


class Right(NamedTuple):
    """The right vector on the dominant block, and 1 elsewhere."""

    x: Wide
    core: Mask
    found: Bool[Array, ""]


class _Transposed(AbstractTensor):
    """Nᵀ for a tensor that is known only by its `coupling`."""

    tensor: Solvable
    x: Vector  # zero outside the dominant block
    own: Vector

    @property
    def order(self) -> int:
        return 2

    @property
    def dim(self) -> int:
        return self.tensor.dim

    @property
    def roundings(self) -> int:
        return self.tensor.roundings + self.tensor.order * self.dim

    def diagonal(self) -> Vector:
        return self.own

    def coupling(self, x: Vector) -> Vector:
        inside, degree = self.x > 0, self.tensor.order - 1
        sums = jax.vjp(self.tensor.coupling, self.x)[1](jnp.where(inside, x, 0))[0]
        return jnp.where(inside, sums / (degree * jnp.where(inside, self.x, 1) ** (degree - 1)), 0)


@jit
def transposed_jacobian(tensor: Solvable, right: Right | None) -> AbstractTensor:
    """Nᵀ. Above order 2 it keeps to the dominant block, and the other nodes are set below it."""
    diagonal, nodes, degree = tensor.diagonal(), node_numbers(tensor.dim), tensor.order - 1
    x, core, blocks = Wide.of(jnp.ones_like(diagonal)), nodes >= 0, Blocks.single(tensor.dim)
    if right is not None:
        x, core = right.x, right.core
        blocks = Blocks(jnp.where(core, core.argmax(), nodes).astype(jnp.int32))
        size = jax.lax.stop_gradient(jnp.abs(diagonal).max())
        diagonal = jnp.where(
            core, diagonal, -2 * size - (size == 0) * float(jnp.finfo(size.dtype).tiny)
        )

    base, scale = tensor, jnp.ones_like(diagonal)
    while isinstance(base, AdjustedTensor):
        base, scale = base.base, scale if base.scale is None else scale * base.scale
    if not isinstance(base, DenseTensor | AbstractTermTensor):
        return _Transposed(tensor, jnp.where(core, x.to_float(), 0), diagonal)

    leading = jnp.zeros_like(x.exponent)
    if right is not None:
        leading = jnp.where(core & (blocks.sizes() > 1), base.leading_exponents(x, blocks), 0)
    if isinstance(base, DenseTensor):
        rows, columns, values = (
            nodes[:, None],
            nodes[None],
            _dense_jacobian(base, x, blocks, leading),
        )
    else:
        entries = base.jacobian(x, blocks, leading)
        rows, values = jnp.broadcast_to(entries.links.rows, entries.values.shape), entries.values
        columns = jnp.where(base.sources() == -1, rows, base.sources())
    values *= take(scale, rows) / (degree * take(x.mantissa, columns) ** (degree - 1))
    if right is not None:
        values = scale_entries(values, take(leading, rows) - degree * take(x.exponent, columns), 3)
    if isinstance(base, DenseTensor):
        return DenseTensor(values.T + jnp.diag(diagonal))
    indices = jnp.stack([jnp.append(ends.ravel(), nodes) for ends in (columns, rows)], axis=1)
    return SparseTensor(indices, jnp.append(values.ravel(), diagonal), tensor.dim)


def _dense_jacobian(tensor: DenseTensor, x: Wide, blocks: Blocks, leading: Array) -> Array:
    """Of the scaled coupling in the mantissa."""
    if tensor.order == 2:
        return tensor.link_weights()
    slab, axes = Slab(tensor.entries, 0), set(range(1, tensor.order))
    terms = functools.reduce(
        jnp.multiply, slab.along(x.mantissa)[1:], slab.scaled(x, blocks, leading)
    )
    return sum(terms.sum(tuple(axes - {axis})) for axis in axes) / x.mantissa[None]

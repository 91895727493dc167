"""A learnable tensor that is stable by construction."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._numerics.types import Vector
from .._reporting.options import check_count, check_number
from .._tensors.dense.tensor import DenseTensor
from .._tensors.solvable import Solvable
from .._tensors.sparse.tensor import SparseTensor


class StableTensor(eqx.Module):
    """Unconstrained parameters for a tensor whose dominant eigenvalue is at most `margin`.

    Call it to get the tensor. The parameters give the entries off the diagonal and a positive
    vector x, and the diagonal is set so that `A x^{m-1} <= margin x^{m-1}`. By the Collatz–Wielandt
    bound that is enough, and every positive tensor below the margin has this form. No eigenvalue
    is solved for, so a training step costs one more contraction.

    Args:
        order, dim: The tensor's order m and dimension n.
        margin: The bound on the eigenvalue. With a negative one, `dx/dt = A x^{m-1}` dies out.
        indices: Positions of shape `(nnz, m)` to learn off the diagonal. The call then returns a
            `SparseTensor`, and otherwise a dense array.
        key: A JAX random key for the first parameters.
    """

    raw_entries: Float[Array, "..."]
    raw_vector: Vector
    raw_slack: Vector
    indices: Int[Array, "nnz m"] | None
    margin: float = eqx.field(static=True)

    def __init__(
        self,
        order: int,
        dim: int,
        margin: float = -0.01,
        *,
        indices: ArrayLike | None = None,
        key: PRNGKeyArray,
    ) -> None:
        check_count("order", order, least=2)
        check_count("dim", dim)
        check_number("margin", margin, low=-math.inf)
        shape = (dim,) * order
        self.indices = None
        if indices is not None:
            shape = (len(jnp.asarray(indices)),)
            self.indices = SparseTensor(indices, jnp.zeros(shape), dim).indices
            if self.indices.shape[1] != order:
                raise ValueError(f"indices needs {order} columns, but has {self.indices.shape[1]}.")
        # Start with rows that sum to about 1.
        self.raw_entries = 0.5 * jax.random.normal(key, shape) - math.log(
            max(math.prod(shape) / dim, 1)
        )
        self.raw_vector, self.raw_slack = jnp.zeros(dim), jnp.full(dim, -2.0, float)
        self.margin = float(margin)

    def __call__(self) -> Array | SparseTensor:
        entries, dim = jax.nn.softplus(self.raw_entries), len(self.raw_vector)
        nodes = jnp.arange(dim, dtype=jnp.int32)
        if self.indices is None:
            diagonal = self._diagonal(DenseTensor(entries))
            return entries.at[(nodes,) * entries.ndim].set(diagonal)
        coupling = SparseTensor(self.indices, entries, dim)
        indices = jnp.concatenate([self.indices, jnp.stack([nodes] * coupling.order, axis=1)])
        return SparseTensor(
            indices, jnp.append(coupling.coefficients(), self._diagonal(coupling)), dim
        )

    def _diagonal(self, tensor: Solvable) -> Vector:
        """The diagonal that puts each row's Collatz–Wielandt quotient at x below the margin."""
        # x grows only polynomially with its parameter, so that large steps do not overflow.
        x = jnp.exp(jnp.arcsinh(self.raw_vector) / (tensor.order - 1))
        ratios = tensor.coupling(x) / x ** (tensor.order - 1)
        eps = float(jnp.finfo(x.dtype).eps)
        # This allowance makes the bound hold for the stored tensor, in spite of rounding errors.
        rounding = eps * (
            (tensor.rounding().plain + tensor.order + 4) * ratios + 4 * abs(self.margin)
        )
        return self.margin - ratios - rounding - jax.nn.softplus(self.raw_slack)

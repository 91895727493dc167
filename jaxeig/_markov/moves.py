"""Reading a tensor as the moves of a Markov chain."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._eigen import transposed_matrix
from .._linear.operators import Products
from .._numerics.graph import node_numbers, take
from .._numerics.matrices import identity
from .._numerics.types import Mask, Square, Vector
from .._tensors.adjusted import base_of
from .._tensors.dense.tensor import DenseTensor
from .._tensors.hypergraph.tensor import Hypergraph
from .._tensors.solvable import Solvable
from .._tensors.sparse.tensor import SparseTensor

# A tensor of the user's own class is converted to a dense matrix, which takes 3.2 GB at this size.
_MAX_OPAQUE_STATES = 20_000


class Moves(NamedTuple):
    """The transitions of a chain, each with its source state, its target state and its rate.

    The three arrays broadcast together. They are either flat lists, or `rates` is the whole matrix.
    """

    sources: Int[Array, "*moves"]
    targets: Int[Array, "*moves"]
    rates: Float[Array, "*moves"]

    @staticmethod
    def of_matrix(rates: Square) -> "Moves":
        states = node_numbers(len(rates))
        return Moves(states[:, None], states[None, :], rates)

    def flat(self) -> "Moves":
        return Moves(*(array.ravel() for array in jnp.broadcast_arrays(*self)))

    def in_numpy(self) -> Any:
        """The same moves as flat NumPy arrays. The values must be concrete."""
        return Moves._make(array.ravel() for array in np.broadcast_arrays(*jax.device_get(self)))

    def reversed(self) -> "Moves":
        if self.rates.ndim == 2:
            return Moves.of_matrix(self.rates.T)
        return Moves(self.targets, self.sources, self.rates)

    def off_diagonal(self) -> "Moves":
        return self._replace(rates=jnp.where(self.sources == self.targets, 0, self.rates))

    def not_from(self, states: Mask) -> "Moves":
        return self._replace(rates=jnp.where(take(states, self.sources), 0, self.rates))

    def by_source(self, terms: Array, n: int) -> Vector:
        """The sum over each state's moves, given a term for each move."""
        if terms.ndim == 2:
            return terms.sum(axis=1)
        return jnp.zeros(n, terms.dtype).at[self.sources].add(terms)

    def matrix(self, n: int) -> Square:
        if self.rates.ndim == 2:
            return self.rates
        return jnp.zeros((n, n), self.rates.dtype).at[self.sources, self.targets].add(self.rates)

    def net_inflow(self, flows: Array, n: int) -> Vector:
        """Each state's inflow minus its outflow, given a flow for each move."""
        sources, targets, flows = self._replace(rates=flows).flat()
        return jnp.zeros(n, flows.dtype).at[targets].add(flows).at[sources].add(-flows)


def moves_of(matrix: Solvable) -> Moves:
    """Every stored entry of a tensor of order 2, those on the diagonal included."""
    if isinstance(matrix, DenseTensor):
        return Moves.of_matrix(matrix.entries)
    if isinstance(matrix, SparseTensor):
        return Moves(matrix.indices[:, 0], matrix.indices[:, 1], matrix.values)
    if matrix.tags().opaque:
        return Moves.of_matrix(_stored(matrix))
    # Transposing turns a graph or an adjusted tensor into a `DenseTensor` or a `SparseTensor`.
    transpose = moves_of(transposed_matrix(matrix)[0])
    # A graph's tensor has an edge from u to v in row v, so its transpose is the chain.
    return transpose if isinstance(base_of(matrix), Hypergraph) else transpose.reversed()


def _stored(matrix: Solvable) -> Square:
    """The dense matrix of a tensor of the user's own class, from its products."""
    if matrix.dim > _MAX_OPAQUE_STATES:
        raise ValueError(
            f"A chain given as a function may have up to {_MAX_OPAQUE_STATES:,} states, not "
            f"{matrix.dim:,}. Pass a SparseTensor."
        )
    diagonal = matrix.diagonal()
    coupling = Products(matrix.coupling).stored(jnp.ones_like(diagonal))
    return jnp.where(identity(matrix.dim, bool), coupling + diagonal, coupling)

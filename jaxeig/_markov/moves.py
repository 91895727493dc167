"""Reading a tensor as the moves of a Markov chain, and checking its sums for mistakes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._eigen import transposed_matrix
from .._linear.operators import Products
from .._numerics.graph import node_numbers
from .._numerics.matrices import identity
from .._numerics.types import Square, Vector
from .._reporting.warnings import warn
from .._tensors.adjusted import base_of
from .._tensors.dense.tensor import DenseTensor
from .._tensors.hypergraph.tensor import Hypergraph
from .._tensors.solvable import Solvable
from .._tensors.sparse.tensor import SparseTensor

# A tensor of the user's own class is converted to a dense matrix, which takes 3.2 GB at this size.
_MAX_OPAQUE_STATES = 20_000
_PRINTED_ERROR = 1e-6  # the relative error of a number that has been stored as text or as float32
_ROUNDED_ERROR = 0.01  # the relative error of a table that was rounded to two or three decimals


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


def check_sums(moves: Moves, labels: Any, is_graph: bool, throw: bool) -> None:
    """Raise or warn if the chain looks transposed, and warn if it loses or gains probability.

    The rows of a generator sum to 0, and those of a stochastic matrix to 1. A matrix with a zero
    diagonal may be a bare list of rates, whose rows can have any sums. The values must be concrete.
    """
    sources, targets, rates = moves.in_numpy()
    n, error = len(labels), _PRINTED_ERROR + 16 * np.finfo(rates.dtype).eps

    def sums_and_mismatches(states: np.ndarray, error: float) -> tuple[np.ndarray, np.ndarray]:
        """The sums by state, and where they differ from 0 or from 1, whichever fits more states."""
        sums, sizes = (np.bincount(states, terms, n) for terms in (rates, np.abs(rates)))
        wrong = [~(np.abs(sums - total) <= error * sizes) for total in (0, 1)]
        return sums, min(wrong, key=np.sum)

    with np.errstate(all="ignore"):
        sums, wrong = sums_and_mismatches(sources, error)
        has_diagonal = rates[sources == targets].any()
        # The chain looks transposed if, at some tolerance, its columns fit and its rows do not.
        transposed = any(
            sums_and_mismatches(sources, slack)[1].any()
            and not sums_and_mismatches(targets, slack)[1].any()
            for slack in ((error, _ROUNDED_ERROR) if has_diagonal else (error,))
        )
    if transposed:
        message = (
            "The chain looks transposed: its columns sum to 0 or 1, and its rows do not. Entry "
            "[i, j] must be the rate or the probability of moving from i to j, so transpose it."
        )
        # A bare list of rates can have such columns by chance, so it gets only a warning.
        if throw and has_diagonal:
            raise ValueError(message)
        warn(message)
    elif wrong.any() and has_diagonal:
        # A graph's tensor is the transpose of its chain.
        alternative = (
            "`centrality` (centrality --directed)"
            if is_graph
            else "`left_eigenvector` (solve --left)"
        )
        warn(
            f"The chain loses or gains probability: the row of state {labels[wrong.argmax()]!r} "
            f"sums to {sums[wrong.argmax()]:.8g}, but all rows should sum to 0 or all to 1. The "
            "diagonal is ignored. If the entries are counts, divide each row by its sum. If the "
            f"loss is meant, {alternative} gives the quasi-stationary distribution."
        )

"""The terms of an undirected hypergraph whose edges all have m nodes."""

import functools
import operator
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.graph import Blocks, take
from ..._numerics.types import Integers, Vector
from ..._numerics.wide import Wide
from ..arrays import on_device
from ..sparse.terms import Perturbation, TermMask, Terms, perturbed
from .edges import Incidences

# The number of parts of the edge list that `_interleaved_order` interleaves.
_INTERLEAVED_RUNS = 4


class UniformEdges(eqx.Module):
    """Edges that each add, to each of their nodes' rows, the product of x over the other nodes.

    The terms are listed by position: first the term for every edge's first node, then the term for
    every edge's second node, and so on. The weights are stored in the `Hypergraph`, which uses this
    class to implement `AbstractTermTensor`.

    Attributes:
        places: One array for each of the m positions, with every edge's node at that position.
        ids: The index of each edge's weight.
        counts: The number of terms in each row.
    """

    places: tuple[Int[Array, " edges"], ...]
    ids: Int[Array, " edges"]
    counts: Integers

    @classmethod
    def of(cls, edges: Incidences) -> "UniformEdges":
        table, n = edges.nodes.reshape(-1, edges.order), len(edges.labels)
        permutation = _interleaved_order(len(table))
        return cls(
            places=tuple(on_device(column[permutation]) for column in table.T),
            ids=on_device(permutation if edges.ids is None else edges.ids[permutation]),
            counts=on_device(np.bincount(edges.nodes, minlength=n)),
        )

    @property
    def order(self) -> int:
        return len(self.places)

    @property
    def rows(self) -> Int[Array, " terms"]:
        return jnp.concatenate(self.places)

    @property
    def position_count(self) -> int:
        return self.order

    @property
    def roundings(self) -> int:
        return self.order + 2

    def _weights(self, weights: Float[Array, " weights"]) -> Float[Array, " edges"]:
        return take(weights, self.ids) if self.ids.size else weights[:0]

    def coefficients(self, weights: Float[Array, " weights"]) -> Terms:
        return self._repeat_for_terms(self._weights(weights))

    def coupling(self, weights: Float[Array, " weights"], x: Vector) -> Vector:
        """Return the coupling, as the sum of a separate scatter-add for each position.

        XLA runs each scatter-add on one core, so separate ones can use several cores.
        """
        nodes_by_position, weights = (
            [p.astype(jnp.uint32) for p in self.places],
            self._weights(weights),
        )
        factors = [take(x, nodes) for nodes in nodes_by_position]

        def add(k: int) -> Vector:
            terms = functools.reduce(operator.mul, factors[:k] + factors[k + 1 :], weights)
            return (
                jnp.zeros_like(x).at[nodes_by_position[k]].add(terms, wrap_negative_indices=False)
            )

        return functools.reduce(operator.add, map(add, range(self.order)))

    def monomials(self, x: Wide, perturbation: Perturbation | None) -> Wide:
        return Wide(
            _leave_one_out(perturbed(self._gather(x.mantissa), perturbation), operator.mul),
            _leave_one_out(self._gather(x.exponent), operator.add),
        )

    def inside(self, blocks: Blocks) -> TermMask:
        first, *others = self._gather(blocks.labels)
        return self._repeat_for_terms(
            functools.reduce(operator.and_, [first == labels for labels in others])
        )

    def other_nodes(self) -> Int[Array, "others terms"]:
        """Return each term's m - 1 other nodes, in cyclic order after the term's own position."""
        places = self.places
        return jnp.stack([jnp.concatenate(places[k:] + places[:k]) for k in range(1, self.order)])

    def without_own(self, by_position: Float[Array, "m terms"]) -> Float[Array, "others terms"]:
        """Drop the value at each term's own position, and order the rest as `other_nodes` does."""
        # Slices are used because XLA's gather is several times slower.
        parts = jnp.split(by_position, self.order, axis=1)
        return jnp.hstack([jnp.vstack([part[k + 1 :], part[:k]]) for k, part in enumerate(parts)])

    def _gather(self, x: Array) -> list[Array]:
        return [take(x, nodes) for nodes in self.places]

    def _repeat_for_terms(self, values: Array) -> Array:
        return jnp.concatenate([values] * self.order)


def _leave_one_out(columns: list[Array], combine: Callable[[Array, Array], Array]) -> Array:
    """For each column in turn, combine all the other columns, and concatenate the results.

    It uses prefix and suffix products instead of division, so zeros are handled correctly.
    """
    prefixes, suffixes = [columns[0]], [columns[-1]]
    for k in range(1, len(columns) - 1):
        prefixes.append(combine(prefixes[-1], columns[k]))
        suffixes.append(combine(suffixes[-1], columns[-1 - k]))
    middle = [combine(prefixes[k], suffixes[-2 - k]) for k in range(len(columns) - 2)]
    return jnp.concatenate([suffixes[-1], *middle, prefixes[-1]])


def _interleaved_order(count: int) -> np.ndarray:
    """Return a permutation that splits the edges into consecutive runs and interleaves them.

    In a sorted list, consecutive additions go to the same row, so each must wait for the one
    before. Interleaving lets the processor overlap them, which halves the time of a contraction.
    """
    order = (
        np.arange(-(-count // _INTERLEAVED_RUNS) * _INTERLEAVED_RUNS, dtype=np.int32)
        .reshape(_INTERLEAVED_RUNS, -1)
        .T.ravel()
    )
    return order[order < count]

"""Partitions of the nodes, and strongly connected components, in arrays of fixed shape."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, Shaped, UInt32

from .._runtime.control import anywhere
from .._runtime.reductions import greatest, lowest_of, maxima, sums
from .types import Count, Flag, Integers, Mask

Keys = UInt32[Array, " n"]
NO_KEY = np.uint32(2**32 - 1)  # the identity for a minimum of keys

# A node's key is its number times this, modulo 2**32, which is a permutation since the factor is
# odd. With the plain numbers as keys, a chain that is numbered in order would be the worst case.
_SCRAMBLE = 2654435761
_UNSCRAMBLE = pow(_SCRAMBLE, -1, 2**32)

# Up to this many nodes, comparing all pairs of labels compiles and runs faster than a scatter.
_MAX_PAIRWISE_NODES = 32


class Blocks(NamedTuple):
    """A partition of the nodes. Those with the same label, a number below n, form a block.

    Each reduction returns a vector of length n, which holds at every node the result for its block.
    """

    labels: Integers

    @staticmethod
    def single(n: int) -> "Blocks":
        """The partition with all n nodes in one block."""
        return Blocks(jnp.zeros(n, jnp.int32))

    def _same_block(self) -> Bool[Array, "n n"]:
        return self.labels[:, None] == self.labels[None, :]

    def _by_segments(self, reduce: Callable[..., Array], vectors: tuple[Array, ...]) -> tuple:
        return tuple(
            take(reduce(jnp.stack(vectors, 1), self.labels, len(self.labels)), self.labels).T
        )

    def sums(self, *vectors: Shaped[Array, " n"]) -> tuple[Shaped[Array, " n"], ...]:
        """The sums over each block of several vectors of one dtype, in a single reduction."""
        if len(self.labels) > _MAX_PAIRWISE_NODES:
            return self._by_segments(jax.ops.segment_sum, vectors)
        return sums(*(jnp.where(self._same_block(), vector[:, None], 0) for vector in vectors))

    def maxima(self, *vectors: Shaped[Array, " n"]) -> tuple[Shaped[Array, " n"], ...]:
        """The maxima over each block of several vectors of one dtype, in a single reduction."""
        if len(self.labels) > _MAX_PAIRWISE_NODES:
            return self._by_segments(jax.ops.segment_max, vectors)
        return maxima(*(vector[:, None] for vector in vectors), axis=0, where=self._same_block())

    def sum(self, x: Shaped[Array, " n"]) -> Shaped[Array, " n"]:
        if len(self.labels) > _MAX_PAIRWISE_NODES:
            return self.sums(x)[0]
        return jnp.where(self._same_block(), x[:, None], 0).sum(axis=0, dtype=x.dtype)

    def max(self, x: Shaped[Array, " n"]) -> Shaped[Array, " n"]:
        if len(self.labels) > _MAX_PAIRWISE_NODES:
            return self.maxima(x)[0]
        return greatest(jnp.where(self._same_block(), x[:, None], lowest_of(x.dtype)), axis=0)

    def min(self, x: Shaped[Array, " n"]) -> Shaped[Array, " n"]:
        return -self.max(-x)

    def sizes(self) -> Integers:
        return self.sum(jnp.ones_like(self.labels))

    def containing(self, node: Count) -> Mask:
        """The mask of the block that contains this node."""
        return self.labels == self.labels[node]

    def largest(self) -> Mask:
        return self.containing(self.sizes().argmax())

    def is_single(self) -> Flag:
        return jnp.all(self.labels == self.labels[0])


class Whole(Blocks):
    """A partition that is known to be one block when the program is traced."""

    def max(self, x: Shaped[Array, " n"]) -> Shaped[Array, " n"]:
        return jnp.full_like(x, greatest(x))


def take(x: Array, indices: Int[Array, "..."] | tuple[Array, ...]) -> Array:
    """`x[indices]` for indices that have been validated, without the cost of checking again."""
    return x.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def node_numbers(n: int) -> Integers:
    return jnp.arange(n, dtype=jnp.int32)


def split_by_keys(n: int, propagate: Callable[[Keys, Keys], tuple[Keys, Keys]]) -> Integers:
    """Label the nodes by one round of the colouring method for strongly connected components.

    `propagate(down, up)` returns, for each node, the least `down` among the nodes that it depends
    on and the least `up` among those that depend on it, or `NO_KEY` if there are none. The
    resulting labels never divide a component, and they separate at least one whole component from
    each block of the graph that was searched.
    """

    def node(keys: Keys) -> Integers:
        return (keys * np.uint32(_UNSCRAMBLE)).astype(jnp.int32)

    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        keys, _ = carry
        new = jnp.minimum(keys, jnp.stack(propagate(keys[0], keys[1])))
        # Pointer jumping: reachability is transitive, so each node can adopt the key of the node
        # that its own key names. A long path then takes few steps.
        new = jnp.take_along_axis(new, node(new), axis=1, mode="promise_in_bounds")
        # 0 is the least key, so nothing can change once every node has it.
        return new, jnp.any(new != keys) & jnp.any(new != 0)

    own = jnp.arange(n, dtype=jnp.uint32) * np.uint32(_SCRAMBLE)
    keys, _ = lax.while_loop(lambda c: c[1], step, (jnp.stack([own, own]), jnp.array(True)))
    down, up = keys
    # A node's root is the node of least key that it reaches. If the root also reaches it, the two
    # are in one component. The other nodes with that root are labelled by the first of them.
    root, nodes = node(down), node_numbers(n)
    first = Blocks(root).min(jnp.where(down == up, n, nodes))
    return jnp.where(down == up, root, first)


def first_reached(start: Mask, expand: Callable[[Mask], Mask], limit: Any = None) -> Integers:
    """The round in which repeating `expand` from `start` reaches each node, or n if never.

    With a `limit`, the search ends after that round.
    """
    n = len(start)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        rounds, count, _ = carry
        rounds = jnp.where(expand(rounds < n) & (rounds == n), count, rounds)
        new = rounds == count
        return rounds, count + 1, anywhere(new if limit is None else new & (count < limit))

    rounds, yes = jnp.where(start, 0, n).astype(jnp.int32), jnp.array(True)
    return lax.while_loop(lambda c: c[2], step, (rounds, jnp.int32(1), yes))[0]

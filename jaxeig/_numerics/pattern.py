"""The dependency graph of a tensor that is not a list of terms, and searches in it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .graph import NO_KEY, Blocks, Keys, first_reached, node_numbers, split_by_keys
from .links import Links
from .matrices import SIZES, identity, matmul
from .types import Integers, Mask, Vector


class Pattern(NamedTuple):
    """A graph given by a coupling that is positive exactly where the tensor's coupling is.

    It leaves out the sizes of the tensor's entries, so that a search cannot underflow.
    """

    coupling: Callable[[Vector], Vector]
    dtype: Any
    adjacency: Bool[Array, "n n"] | None = None  # whether row i depends on node j, if known

    def in_rows(self, kept: Mask) -> "Pattern":
        """The graph with only the dependencies of the `kept` rows."""
        adjacency = None if self.adjacency is None else self.adjacency & kept[:, None]
        return Pattern(lambda x: jnp.where(kept, self.coupling(x), 0), self.dtype, adjacency)

    def first_fed(self, start: Mask) -> Integers:
        """The round in which a search from `start` reaches each node, or n if it never does.

        A row is fed, and so reached, once all the other indices of one of its entries have been.
        """
        return first_reached(start, lambda seen: self.coupling(seen.astype(self.dtype)) > 0)

    def used_by(self, rows: Mask) -> Mask:
        """The nodes on which any of these rows depends."""
        if self.adjacency is not None:
            return (self.adjacency & rows[:, None]).any(axis=0)
        pullback = jax.vjp(self.coupling, jnp.ones(len(rows), self.dtype))[1]
        return pullback(rows.astype(self.dtype))[0] > 0

    def split(self, blocks: Blocks) -> Blocks:
        """Refine the blocks towards their strongly connected components.

        A block is left undivided only if it is strongly connected.
        """
        if self.adjacency is None:
            return self._split_by_products(blocks)
        if len(self.adjacency) <= SIZES.max_small:
            return _components_by_squaring(self.adjacency)
        return _split_by_keys(self.adjacency)

    def _split_by_products(self, blocks: Blocks) -> Blocks:
        """Find one component at a time: the nodes that both reach a root and are reached by it."""
        dtype, n = self.dtype, len(blocks.labels)
        nodes = node_numbers(n)

        def label_next_component(labels: Array) -> Array:
            root = jnp.argmax(labels < 0).astype(jnp.int32)
            within = (blocks.containing(root) & (labels < 0)).astype(dtype)
            _, forward = jax.linearize(lambda x: self.coupling(x) * within, within)
            backward = jax.linear_transpose(forward, within)
            down = first_reached(nodes == root, lambda seen: forward(seen.astype(dtype)) > 0)
            up = first_reached(nodes == root, lambda seen: backward(seen.astype(dtype))[0] > 0)
            return jnp.where((down < n) & (up < n), root, labels)

        unlabelled = jnp.full_like(nodes, -1)
        return Blocks(
            lax.while_loop(lambda labels: labels.min() < 0, label_next_component, unlabelled)
        )


Graph = Links | Pattern


def union(first: Graph, second: Graph, dtype: Any) -> Graph:
    """The graph of the sum of two tensors."""
    if isinstance(first, Links) and isinstance(second, Links):
        return first.joined(second)
    a, b = (graph.adjacency if isinstance(graph, Pattern) else None for graph in (first, second))
    adjacency = None if a is None or b is None else a | b
    return Pattern(lambda x: first.coupling(x) + second.coupling(x), dtype, adjacency)


def _components_by_squaring(adjacency: Bool[Array, "n n"]) -> Blocks:
    """Find the strongly connected components from the transitive closure of the graph.

    After k squarings, the matrix has a positive entry for every path of up to 2**k links.
    """
    n = len(adjacency)
    paths = (adjacency | identity(n, bool)).astype(jnp.float32)
    squarings = max(n - 2, 0).bit_length()
    paths = lax.fori_loop(
        0, squarings, lambda _, p: jnp.minimum(matmul(p, p), 1), paths, unroll=n < 8
    )
    # Each node is labelled by the first node that it both reaches and is reached by.
    return Blocks(jnp.where(paths * paths.T > 0, node_numbers(n)[:, None], n).min(axis=0))


def _split_by_keys(adjacency: Bool[Array, "n n"]) -> Blocks:
    def propagate(down: Keys, up: Keys) -> tuple[Keys, Keys]:
        return (
            jnp.where(adjacency, down[None, :], NO_KEY).min(axis=1),
            jnp.where(adjacency, up[:, None], NO_KEY).min(axis=0),
        )

    return Blocks(split_by_keys(len(adjacency), propagate))

"""The dependency graph of a tensor that is a list of terms, and searches in it.

A link is the dependency of a term's row on one of the term's nodes. A search in JAX takes one pass
over all the links for each level of depth. A large graph is therefore searched on the host, which
takes a single pass.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from .._runtime.host import on_host
from . import searches
from .graph import NO_KEY, Blocks, Keys, first_reached, split_by_keys, take
from .types import Integers, Mask, Vector

# Up to this many nodes, no graph is deep enough to justify the cost of a call to the host.
_MAX_NODES_IN_JAX = 128


class Links(NamedTuple):
    """Term t adds to row `rows[t]`, and depends on each node in `columns[:, t]` that is not -1."""

    rows: Int[Array, " *terms"]
    columns: Int[Array, "width *terms"]

    def in_rows(self, kept: Mask) -> "Links":
        """The graph with only the links of the `kept` rows."""
        return self._replace(columns=jnp.where(take(kept, self.rows)[None], self.columns, -1))

    def ends(self) -> Int[Array, "width *terms"]:
        """The columns, with the row itself standing in where there is no link."""
        return jnp.where(self.columns < 0, self.rows[None], self.columns)

    def joined(self, other: "Links") -> "Links":
        """The graph with the terms of both."""
        rows = jnp.append(self.rows.ravel(), other.rows.ravel())
        return Links(rows, concatenate_terms(self.columns, other.columns, -1))

    def coupling(self, x: Vector) -> Vector:
        """The coupling at x of a tensor that has these terms, each with a coefficient of 1."""
        absent = self.columns < 0
        terms = jnp.where(absent, 1, take(x, self.ends())).prod(axis=0)
        return jnp.zeros_like(x).at[self.rows].add(jnp.where(absent.all(axis=0), 0, terms))

    def used_by(self, rows: Mask) -> Mask:
        """The nodes on which any of these rows depends."""
        used = take(rows, self.rows)[None] & (self.columns >= 0)
        return jnp.zeros_like(rows).at[self.ends()].max(used)

    def split(self, blocks: Blocks) -> Blocks:
        """Refine the blocks towards strongly connected components. No link may join two blocks."""
        if len(blocks.labels) <= _MAX_NODES_IN_JAX:
            return _split(self, blocks)
        n = len(blocks.labels)
        return on_host(
            lambda links, _: searches.components(links, n), _split, self, blocks, like=blocks
        )

    def distances(self, roots: Mask) -> Integers:
        """The fewest links that lead from each node to a root, or n if none do."""
        # With each link as a term of its own, one reached node is enough to reach a row.
        single = Links(jnp.broadcast_to(self.rows, self.columns.shape), self.columns[None])
        return single.first_fed(roots)

    def first_fed(self, start: Mask) -> Integers:
        """The round in which a search from `start` reaches each node, or n if it never does.

        A row is fed, and so reached, once all the nodes of one of its terms have been reached.
        """
        if len(start) <= _MAX_NODES_IN_JAX:
            return _first_fed(self, start)
        return on_host(searches.first_fed, _first_fed, self, start, like=start.astype(jnp.int32))


def concatenate_terms(a: Array, b: Array, filler: int) -> Array:
    """Join two arrays of shape `(width, *terms)`, padding the narrower one with `filler`."""
    width = max(len(a), len(b))
    flat = [part.reshape(len(part), math.prod(part.shape[1:])) for part in (a, b)]
    return jnp.hstack(
        [jnp.pad(p, ((0, width - len(p)), (0, 0)), constant_values=filler) for p in flat]
    )


def _split(links: Links, blocks: Blocks) -> Blocks:
    n, ends = len(blocks.labels), links.ends()

    def propagate(down: Keys, up: Keys) -> tuple[Keys, Keys]:
        no_keys, row_keys = jnp.full(n, NO_KEY), jnp.broadcast_to(take(up, links.rows), ends.shape)
        least_down = no_keys.at[links.rows].min(take(down, ends).min(axis=0))
        return least_down, no_keys.at[ends].min(row_keys)

    return Blocks(split_by_keys(n, propagate))


def _first_fed(links: Links, start: Mask) -> Integers:
    absent, ends = links.columns < 0, links.ends()

    def expand(seen: Mask) -> Mask:
        complete = (take(seen, ends) | absent).all(axis=0) & ~absent.all(axis=0)
        return jnp.zeros_like(seen).at[links.rows].max(complete)

    return first_reached(start, expand)

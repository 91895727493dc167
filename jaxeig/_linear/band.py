"""A banded preconditioner that is exact on rings, paths and other thin graphs, where GMRES stalls.

In breadth-first order such a graph's matrix is banded. The band is recovered from a few products
with the matrix, and factorised directly. A row with entries outside the band is replaced by a row
of the identity. The matrix's diagonal is near 1, so such a row gets Jacobi's preconditioner.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._numerics.graph import first_reached, node_numbers
from .._numerics.types import Flag, Integers, Mask, Vector
from .._runtime.reductions import greatest

WIDTH = 8  # the number of entries kept on each side of the diagonal
_COLOURS = 2 * WIDTH + 1  # columns this far apart share no row of the band, so one product serves
# Up to this depth, GMRES converges in a few cycles without a preconditioner.
_MIN_DEPTH = 24


class Ordering(NamedTuple):
    """A breadth-first order of the nodes."""

    nodes: Integers  # the node at each position
    positions: Integers  # the position of each node
    deep: Flag  # whether the graph is deep enough to need the preconditioner

    @staticmethod
    def of(depth: Integers, groups: Integers) -> "Ordering":
        """Sort the nodes by group, and within a group by their distance from the roots."""
        nodes = jnp.lexsort((depth, groups)).astype(jnp.int32)
        positions = jnp.zeros_like(nodes).at[nodes].set(node_numbers(len(nodes)))
        return Ordering(nodes, positions, is_deep(depth))


def distances(product: Callable[[Vector], Vector], roots: Mask, like: Vector) -> Integers:
    """Each node's distance to a root in the matrix's graph, or n if it can reach no root."""
    return first_reached(roots, lambda seen: product(seen.astype(like.dtype)) != 0)


def is_deep(depth: Integers) -> Flag:
    """Whether any node that can reach a root is far from all of them."""
    return greatest((depth > _MIN_DEPTH) & (depth < len(depth)))


def probe(
    product: Callable[[Vector], Vector], ordering: Ordering, like: Vector
) -> Float[Array, "n band"]:
    """Recover the band of the reordered matrix from its products with a few probing vectors.

    Entry [p, k] of the result is the matrix's entry in row p and column p + k - WIDTH. The columns
    are coloured cyclically, and the product with the indicator of a colour gives one entry in each
    row. A further product, with a pseudo-random vector, finds the rows that the band fails to
    reproduce.
    """
    n, dtype = len(like), like.dtype
    indices = jnp.arange(n, dtype=jnp.int32)

    def pattern(position: Array, colour: Array) -> Array:
        """A colour's indicator vector. For the colour `_COLOURS`, it is the pseudo-random one."""
        scrambled = (position.astype(jnp.uint32) + 1) ** 2 * np.uint32(2654435761) >> 8
        check = scrambled.astype(dtype) / 2**24
        return jnp.where(colour == _COLOURS, check, (position % _COLOURS == colour).astype(dtype))

    colours = jnp.arange(_COLOURS + 1, dtype=jnp.int32)
    products = lax.map(lambda c: product(pattern(ordering.positions, c))[ordering.nodes], colours)
    offsets = jnp.arange(-WIDTH, WIDTH + 1, dtype=jnp.int32)[None, :]
    columns = indices[:, None] + offsets
    band = jnp.take_along_axis(products.T, columns % _COLOURS, axis=1)
    band = jnp.where((columns >= 0) & (columns < n), band, 0)
    error = (band * pattern(columns, colours[-1])).sum(axis=1) - products[-1]
    inside = jnp.abs(error) <= 64 * float(jnp.finfo(dtype).eps)
    return jnp.where(inside[:, None], band, (offsets == 0).astype(dtype))


def factorise(band: Float[Array, "n band"]) -> Float[Array, "n band"]:
    """The LU factors without pivoting, in the band's layout, with L's unit diagonal left out."""
    indices = jnp.arange(_COLOURS)

    def eliminate_row(upper_rows: Array, row: Array) -> tuple[Array, Array]:
        """`upper_rows` holds the previous WIDTH rows of U, each from its diagonal entry on."""

        def eliminate_entry(k: Array, row: Array) -> Array:
            multiplier = row[k] / upper_rows[k, 0]
            aligned = lax.dynamic_slice(jnp.pad(upper_rows[k], WIDTH), [WIDTH - k], [_COLOURS])
            return jnp.where(indices == k, multiplier, row - multiplier * aligned)

        row = lax.fori_loop(0, WIDTH, eliminate_entry, row)
        return jnp.concatenate([upper_rows[1:], row[None, WIDTH:]]), row

    identity = jnp.zeros((WIDTH, WIDTH + 1), band.dtype).at[:, 0].set(1)
    return lax.scan(eliminate_row, identity, band)[1]


def solve(
    factors: Float[Array, "n band"], ordering: Ordering, rhs: Vector, transpose: bool
) -> Vector:
    """Solve with the factorised band or with its transpose."""

    def substitute(coefficients: Array, values: Array) -> Array:
        """Forward substitution with a unit lower triangular band."""

        def row(recent: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
            value = item[1] - (item[0] * recent).sum()
            return jnp.concatenate([recent[1:], value[None]]), value

        return lax.scan(row, jnp.zeros(WIDTH, values.dtype), (coefficients, values))[1]

    def solve_lu(values: Array) -> Array:
        pivots = factors[:, WIDTH]
        values = substitute(factors[:, :WIDTH], values) / pivots
        upper = factors[:, WIDTH + 1 :] / pivots[:, None]
        return substitute(upper[::-1, ::-1], values[::-1])[::-1]

    values = rhs[ordering.nodes]
    # The solve is already linear, but JAX 0.7 can transpose a scan only after linearising it.
    linear = jax.linearize(solve_lu, values)[1]
    values = jax.linear_transpose(linear, values)(values)[0] if transpose else linear(values)
    return values[ordering.positions]

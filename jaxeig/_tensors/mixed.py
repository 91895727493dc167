"""The terms of a hypergraph whose edges differ in size, or are directed.

A term is a mean over the tuples that cover an edge, and there are exponentially many. Their sum is
one coefficient of a product of the power series `exp(x_j t) - 1`, whose terms are all positive
(Aksoy, Amburg and Young, "Scalable tensor methods for nonuniform hypergraphs"). That costs O(m²)
for each node of each edge.

Edges of all sizes are packed end to end into lanes of one length, so a single scan serves them all.
"""

import functools
import math
from fractions import Fraction

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._numerics.graph import Blocks, take
from .._numerics.wide import ZERO_EXPONENT, Wide, exponent_of, ldexp, power_of_two
from .arrays import on_device
from .base import Vector
from .edges import Incidences, distinct_rows
from .terms import Places, TermMask, Terms

Slots = Int[Array, "length lanes"]
Series = Float[Array, "degree lanes"]


class MixedEdges(eqx.Module):
    """Distinct edges in lanes. Slots left over belong to one extra edge, which has no weight."""

    rows: Slots
    owners: Slots
    sources: Bool[Array, "length lanes"]
    targets: Bool[Array, "length lanes"]
    sizes: Int[Array, " edges"]  # the sources in each edge
    merged: Int[Array, " weights"]  # the distinct edge that each weight adds to
    counts: Int[Array, " n"]  # the terms in each row
    order: int = eqx.field(static=True)
    directed: bool = eqx.field(static=True)
    degrees: int = eqx.field(static=True)  # the coefficients kept of each series
    repeats: int = eqx.field(static=True)  # the most weights that add to one edge

    @classmethod
    def of(cls, edges: Incidences, weights: int) -> "MixedEdges":
        tables, merged = _distinct_edges(edges, weights)
        length = max(table.shape[1] for table in tables)
        count = sum(len(table) for table in tables)
        codes, owners, first = [], [], 0
        for table in tables:
            ids = np.broadcast_to(first + np.arange(len(table))[:, None], table.shape)
            codes.append(_in_lanes(table, length, 0))
            owners.append(_in_lanes(ids, length, count))
            first += len(table)
        code, owner = np.concatenate(codes).T, np.concatenate(owners).T
        real, head = owner < count, code % 2 == 1
        sources, targets = real & ~head, real & (head | (not edges.directed))
        sizes = np.bincount(owner[sources], minlength=count + 1)
        sizes[count] = sizes[:count].max()
        return cls(
            rows=on_device(code // 2),
            owners=on_device(owner),
            sources=on_device(sources),
            targets=on_device(targets),
            sizes=on_device(sizes),
            merged=on_device(merged),
            counts=on_device(np.bincount(code[targets] // 2, minlength=len(edges.labels))),
            order=edges.order,
            directed=edges.directed,
            degrees=edges.order - edges.directed - int(sizes.min()) + 1,
            repeats=int(np.bincount(merged)[:count].max()),
        )

    @property
    def places_in_term(self) -> int:
        return len(self.rows)

    @property
    def roundings(self) -> int:
        # A coefficient of degree a takes 5a + 2 roundings, and the degrees in a term add up to
        # less than `degrees`. Each of its at most m factors adds a sum of `degrees` products.
        return (self.order + 2) * (self.degrees + 3) + 5 * self.degrees + self.repeats

    def _by_edge(self, values: Array, empty: ArrayLike, method: str) -> Array:
        """Reduce each edge's slots, and give the result to each of them."""
        totals = jnp.full(len(self.sizes), empty, values.dtype)
        return take(getattr(totals.at[self.owners], method)(values), self.owners)

    def coefficients(self, weights: Float[Array, " weights"]) -> Terms:
        totals = jnp.zeros(len(self.sizes), weights.dtype).at[self.merged].add(weights)
        return jnp.where(self.targets, take(totals, self.owners), 0)

    def plain_monomials(self, x: Vector) -> Terms:
        return self.monomials(Wide(x, jnp.zeros(len(x), jnp.int32))).to_float()

    def monomials(self, x: Wide, nudge: Places | None = None) -> Wide:
        dtype = x.mantissa.dtype
        sizes = take(self.sizes, self.owners)
        spare = self.order - self.directed - sizes  # the degree of the wanted coefficient
        mantissa = take(x.mantissa, self.rows)
        mantissa = jnp.where(
            self.sources, mantissa if nudge is None else mantissa + nudge.reshape(len(nudge), -1), 1
        )
        exponent = jnp.where(self.sources, take(x.exponent, self.rows), 0)

        # Measure x in the power of two nearest its mean on the edge, to keep the series in range.
        size = jnp.where(self.sources, jnp.abs(lax.stop_gradient(mantissa)), 0)
        peak = self._by_edge(exponent_of(size) + exponent, ZERO_EXPONENT, "max")
        mean = self._by_edge(ldexp(size, exponent - peak), 0, "add") / sizes.astype(dtype)
        unit = jnp.where(mean > 0, peak + exponent_of(mean * math.sqrt(2)), 0)
        stretch, constant = (
            take(jnp.asarray(t, dtype), sizes) for t in _scalings(self.order, self.directed)
        )
        relative = jnp.minimum(exponent - unit, jnp.finfo(dtype).maxexp - 12)
        rate = jnp.where(self.sources, stretch * power_of_two(relative, dtype), 0)

        value = constant * self._coefficient_of_product(mantissa, rate, spare)
        return Wide(value, self._by_edge(exponent, 0, "add") - exponent + spare * unit)

    def _coefficient_of_product(self, factor: Terms, rate: Terms, spare: Slots) -> Terms:
        """Coefficient `spare` of `exp(u_i t)` times the other slots' `factor_j g(u_j t)`.

        Here u = factor * rate and g(s) = (exp(s) - 1) / s.
        """
        lanes, top = self.rows.shape[1], self.degrees - 1
        degrees = jnp.arange(self.degrees, dtype=jnp.int32)[:, None]

        def restarted(product: Array, opens: Array, lowest: Array) -> Array:
            fresh = degrees.reshape(*[1] * (opens.ndim - 1), -1, 1) == lowest[..., None, :]
            return jnp.where(opens[..., None, :], fresh.astype(product.dtype), product)

        @jax.checkpoint
        def multiply(product: Series, slot: tuple[Array, ...]) -> tuple[Series, Series]:
            factor, u, opens, lowest = slot
            return factor[None] * _times_g(restarted(product, opens, lowest), u), product

        def both_ways(forward: Array, backward: Array) -> Array:
            return jnp.concatenate([forward, backward[::-1]], axis=1)

        changes = jnp.pad(
            self.owners[1:] != self.owners[:-1], ((1, 1), (0, 0)), constant_values=True
        )
        # The backward products start at t^(top - spare), so every edge wants the top coefficient.
        slots = (
            both_ways(factor, factor),
            both_ways(factor * rate, factor * rate),
            both_ways(changes[:-1], changes[1:]),
            both_ways(jnp.zeros_like(spare), top - spare),
        )
        last, earlier = lax.scan(multiply, jnp.zeros((self.degrees, 2 * lanes), rate.dtype), slots)
        before = restarted(earlier, *slots[2:])
        after = jnp.concatenate([earlier[1:, :-1, :lanes], last[None, :-1, :lanes]])
        # exp(u t) = 1 + u t g(u t), and the forward product already holds the second part.
        own = before[:, :, :lanes] + rate[:, None] * jnp.pad(after, ((0, 0), (1, 0), (0, 0)))
        return (own * before[::-1, ::-1, lanes:]).sum(axis=1)

    def inside(self, blocks: Blocks) -> TermMask:
        labels, n = take(blocks.labels, self.rows), len(blocks.labels)
        least = self._by_edge(jnp.where(self.sources, labels, n), n, "min")
        greatest = self._by_edge(jnp.where(self.sources, labels, 0), 0, "max")
        return (least == labels) & (greatest == labels)

    def other_nodes(self) -> Int[Array, "length length lanes"]:
        """For each place in a lane, its node if it is another source of the slot's edge."""
        others = ~jnp.eye(len(self.rows), dtype=bool)[:, :, None] & self.sources[:, None]
        return jnp.where(
            others & (self.owners[:, None] == self.owners[None]), self.rows[:, None], -1
        )


def _times_g(series: Series, u: Float[Array, " lanes"]) -> Series:
    """The series times g(u t) = 1 + u t / 2 (1 + u t / 3 (1 + ...)), by Horner's rule."""
    count = len(series)
    padded = jnp.pad(series, ((count - 1, 0), (0, 0)))
    total = padded[:count]
    for k in range(1, count):
        total = padded[k : k + count] + (u * (1 / (count + 1 - k)))[None] * total
    return total


@functools.cache
def _scalings(order: int, directed: bool) -> tuple[np.ndarray, np.ndarray]:
    """By edge size: a stretch of t that brings the coefficient near 1, and what then makes a mean.

    The tuples are counted in exact integers, since the alternating sum cancels in floats.
    """

    def onto(k: int) -> int:
        return sum((-1) ** j * math.comb(k, j) * (k - j) ** (order - 1) for j in range(k + 1))

    stretches, constants = np.ones(order + 1), np.ones(order + 1)
    for size in range(1, order + 1 - directed):
        spare = order - directed - size
        mean = Fraction(math.factorial(order - 1), onto(size) + (0 if directed else onto(size - 1)))
        logarithm = math.log(mean.numerator) - math.log(mean.denominator)
        stretch = Fraction(float(np.float32(math.exp(logarithm / max(spare, 1)))))
        stretches[size], constants[size] = stretch, mean / stretch**spare
    return stretches, constants


def _distinct_edges(edges: Incidences, weights: int) -> tuple[list[np.ndarray], np.ndarray]:
    """A table of distinct edges for each size, and the edge that each weight adds to.

    A slot is coded as twice its node, plus 1 for the head of a directed edge.
    """
    codes = 2 * edges.nodes.astype(np.int64) + (0 if edges.targets is None else edges.targets)
    ids = np.arange(weights) if edges.ids is None else edges.ids
    starts = np.cumsum(edges.sizes) - edges.sizes
    tables, merged, count = [], np.full(weights, -1), 0
    for size in np.unique(edges.sizes):
        chosen = edges.sizes == size
        table = np.sort(codes[starts[chosen, None] + np.arange(size)], axis=1)
        table, places = distinct_rows(table)
        merged[ids[chosen]] = count + places
        tables.append(table)
        count += len(table)
    return tables, np.where(merged < 0, count, merged)


def _in_lanes(table: np.ndarray, length: int, padding: int) -> np.ndarray:
    """Lay as many of the table's rows as fit end to end in each lane."""
    each = length // table.shape[1]
    table = np.pad(table, ((0, -len(table) % each), (0, 0)), constant_values=padding)
    lanes = table.reshape(-1, each * table.shape[1])
    return np.pad(lanes, ((0, 0), (0, length - lanes.shape[1])), constant_values=padding)

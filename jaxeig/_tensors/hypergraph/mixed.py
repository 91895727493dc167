"""The terms of a hypergraph whose edges differ in size, or are directed.

A term is a mean over the index tuples that cover an edge, and there are exponentially many of
those. Their sum is one coefficient of a product of power series whose coefficients are all
nonnegative (Aksoy, Amburg and Young, "Scalable tensor methods for nonuniform hypergraphs"). With
g(s) = (exp(s) - 1) / s, the sum for row i of an undirected edge of k nodes is (m - 1)! times

    the coefficient of t^(m - k) in  exp(x_i t) ∏_{j ≠ i} x_j g(x_j t).

For a directed edge with k nodes in its tail, it is (m - 1)! times

    the coefficient of t^(m - 1 - k) in  ∏_j x_j g(x_j t),

where j runs over the tail. The cost is O(m²) for each node of each edge.

Each node of an edge occupies one slot. The edges are packed end to end into columns of equal
length, which are called lanes, so that one scan along the lanes handles edges of every size.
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

from ..._numerics.distinct import distinct_rows
from ..._numerics.graph import Blocks, take
from ..._numerics.types import Integers, Vector
from ..._numerics.wide import ZERO_EXPONENT, Wide, exponent_of, ldexp, power_of_two
from ..arrays import on_device
from ..sparse.terms import Perturbation, TermMask, Terms
from .edges import Incidences

# An integer for each slot of each lane.
Slots = Int[Array, "length lanes"]
# The coefficients of one truncated power series in t for each lane, from degree 0 upwards.
Series = Float[Array, "degree lanes"]


class MixedEdges(eqx.Module):
    """The distinct edges of a hypergraph, packed into lanes.

    Unused slots belong to a dummy edge, which is numbered last and has no terms. The weights are
    stored in the `Hypergraph`, which uses this class to implement `AbstractTermTensor`.

    Attributes:
        rows: The node in each slot.
        owners: The edge to which each slot belongs.
        sources: Whether the slot's node is a factor in the edge's terms, as a tail's nodes are.
        targets: Whether the slot's row receives a term, as a head's rows do. In an undirected
            edge, every slot is both a source and a target.
        sizes: The number of sources in each edge. The dummy edge repeats the largest size.
        merged: For each weight, the distinct edge to which it is added. The weight of an edge
            that couples no nodes, such as a loop, goes to the dummy edge.
        counts: The number of terms in each row.
        order: The order m of the tensor.
        directed: Whether the edges are directed.
        degrees: The number of coefficients that are kept of each power series.
        repeats: An upper bound on the number of weights that are added to one edge.
    """

    rows: Slots
    owners: Slots
    sources: Bool[Array, "length lanes"]
    targets: Bool[Array, "length lanes"]
    sizes: Int[Array, " edges"]
    merged: Int[Array, " weights"]
    counts: Integers
    order: int = eqx.field(static=True)
    directed: bool = eqx.field(static=True)
    degrees: int = eqx.field(static=True)
    repeats: int = eqx.field(static=True)

    @classmethod
    def of(cls, edges: Incidences, weight_count: int) -> "MixedEdges":
        """Pack edges without loops. `weight_count` includes the weights of any dropped edges."""
        tables, merged = _distinct_edges(edges, weight_count)
        length = max(table.shape[1] for table in tables)
        count = sum(len(table) for table in tables)
        codes, owners, first = [], [], 0
        for table in tables:
            ids = np.broadcast_to(first + np.arange(len(table))[:, None], table.shape)
            codes.append(_in_lanes(table, length, 0))
            owners.append(_in_lanes(ids, length, count))
            first += len(table)
        code, owner = np.concatenate(codes).T, np.concatenate(owners).T
        used, is_head = owner < count, code % 2 == 1
        sources, targets = used & ~is_head, used & (is_head | (not edges.directed))
        sizes = np.bincount(owner[sources], minlength=count + 1)
        # This size keeps the dummy edge from increasing `degrees`.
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
    def position_count(self) -> int:
        return len(self.rows)

    @property
    def roundings(self) -> int:
        # A coefficient of degree a takes 5a + 2 roundings, and the degrees within one term add up
        # to less than `degrees`. Each of the term's at most m factors adds a sum of `degrees`
        # products. Summing the weights of a repeated edge adds at most `repeats` more.
        return (self.order + 2) * (self.degrees + 3) + 5 * self.degrees + self.repeats

    def _by_edge(self, values: Array, initial: ArrayLike, method: str) -> Array:
        """Reduce `values` over each edge's slots, and return the edge's result at each slot.

        `method` is "add", "min" or "max", and `initial` is the reduction's starting value.
        """
        totals = jnp.full(len(self.sizes), initial, values.dtype)
        return take(getattr(totals.at[self.owners], method)(values), self.owners)

    def coefficients(self, weights: Float[Array, " weights"]) -> Terms:
        totals = jnp.zeros(len(self.sizes), weights.dtype).at[self.merged].add(weights)
        return jnp.where(self.targets, take(totals, self.owners), 0)

    def plain_monomials(self, x: Vector) -> Terms:
        """Return `monomials` for a vector of ordinary floats, as ordinary floats."""
        return self.monomials(Wide(x, jnp.zeros(len(x), jnp.int32))).to_float()

    def monomials(self, x: Wide, perturbation: Perturbation | None = None) -> Wide:
        """Return, for each slot, the mean of `x[j2] ... x[jm]` over the tuples of its term."""
        dtype = x.mantissa.dtype
        sizes = take(self.sizes, self.owners)
        degree = self.order - self.directed - sizes  # the power of t whose coefficient is needed
        mantissa = take(x.mantissa, self.rows)
        if perturbation is not None:
            mantissa = mantissa + perturbation.reshape(len(perturbation), -1)
        # A slot that is not a source gets a mantissa of 1 and a rate of 0, so its series is 1.
        mantissa = jnp.where(self.sources, mantissa, 1)
        exponent = jnp.where(self.sources, take(x.exponent, self.rows), 0)

        # To keep the series in range, t is multiplied by `t_scale` and divided by the power of two
        # that is nearest to the mean of x on the edge. The last two lines undo both scalings.
        magnitude = jnp.where(self.sources, jnp.abs(lax.stop_gradient(mantissa)), 0)
        peak = self._by_edge(exponent_of(magnitude) + exponent, ZERO_EXPONENT, "max")
        mean = self._by_edge(ldexp(magnitude, exponent - peak), 0, "add") / sizes.astype(dtype)
        mean_exponent = jnp.where(mean > 0, peak + exponent_of(mean * math.sqrt(2)), 0)
        t_scale, normaliser = (
            take(jnp.asarray(t, dtype), sizes) for t in _scalings_by_size(self.order, self.directed)
        )
        relative_exponent = jnp.minimum(exponent - mean_exponent, jnp.finfo(dtype).maxexp - 12)
        rate = jnp.where(self.sources, t_scale * power_of_two(relative_exponent, dtype), 0)

        value = normaliser * self._coefficient_of_product(mantissa, rate, degree)
        return Wide(value, self._by_edge(exponent, 0, "add") - exponent + degree * mean_exponent)

    def _coefficient_of_product(self, factor: Terms, rate: Terms, degree: Slots) -> Terms:
        """Return, for each slot i, the coefficient of `t^degree` in a product over its edge.

        The product is `exp(u_i t)` times `factor_j g(u_j t)` for every other slot j of the edge,
        where u = factor * rate and g(s) = (exp(s) - 1) / s. One scan computes the products over the
        slots before i and over those after i, and these two are then multiplied.
        """
        lanes, max_degree = self.rows.shape[1], self.degrees - 1
        all_degrees = jnp.arange(self.degrees, dtype=jnp.int32)[:, None]

        def restarted(product: Array, starts_edge: Array, start_degree: Array) -> Array:
            """Reset the running product to `t^start_degree` where a new edge starts."""
            degrees = all_degrees.reshape(*[1] * (starts_edge.ndim - 1), -1, 1)
            power_of_t = degrees == start_degree[..., None, :]
            return jnp.where(starts_edge[..., None, :], power_of_t.astype(product.dtype), product)

        @jax.checkpoint
        def multiply(product: Series, slot: tuple[Array, ...]) -> tuple[Series, Series]:
            factor, u, *restart = slot
            return factor[None] * _times_g(restarted(product, *restart), u), product

        def both_directions(forward: Array, backward: Array) -> Array:
            """Append the backward pass as reversed lanes, so that one scan does both passes."""
            return jnp.concatenate([forward, backward[::-1]], axis=1)

        boundaries = jnp.pad(
            self.owners[1:] != self.owners[:-1], ((1, 1), (0, 0)), constant_values=True
        )
        # The backward products start from t^(max_degree - degree), so that the coefficient that is
        # needed is that of t^max_degree for every edge.
        slots = (
            both_directions(factor, factor),
            both_directions(factor * rate, factor * rate),
            both_directions(boundaries[:-1], boundaries[1:]),
            both_directions(jnp.zeros_like(degree), max_degree - degree),
        )
        last, carries = lax.scan(multiply, jnp.zeros((self.degrees, 2 * lanes), rate.dtype), slots)
        # `exclusive` is the running product without the slot's own factor. `inclusive` is the
        # forward product with that factor, and without its highest coefficient.
        exclusive = restarted(carries, *slots[2:])
        inclusive = jnp.concatenate([carries[1:, :-1, :lanes], last[None, :-1, :lanes]])
        # Multiply the forward product by exp(u t) = 1 + u t g(u t). The second part of the result
        # is rate * t * inclusive, and a shift by one degree multiplies by t.
        shift = (0, 0), (1, 0), (0, 0)
        with_own_factor = exclusive[:, :, :lanes] + rate[:, None] * jnp.pad(inclusive, shift)
        # This is the coefficient of t^max_degree in the forward product times the backward one.
        return (with_own_factor * exclusive[::-1, ::-1, lanes:]).sum(axis=1)

    def inside(self, blocks: Blocks) -> TermMask:
        labels, n = take(blocks.labels, self.rows), len(blocks.labels)
        least = self._by_edge(jnp.where(self.sources, labels, n), n, "min")
        greatest = self._by_edge(jnp.where(self.sources, labels, 0), 0, "max")
        return (least == labels) & (greatest == labels)

    def other_nodes(self) -> Int[Array, "length length lanes"]:
        """Return the other sources of each slot's edge.

        Entry [p, s, l] is the node in slot p of lane l, if that slot is a source of the same edge
        as slot s and p differs from s. Otherwise it is -1.
        """
        others = ~jnp.eye(len(self.rows), dtype=bool)[:, :, None] & self.sources[:, None]
        return jnp.where(
            others & (self.owners[:, None] == self.owners[None]), self.rows[:, None], -1
        )


def _times_g(series: Series, u: Float[Array, " lanes"]) -> Series:
    """Multiply the series by g(u t) = 1 + u t / 2 (1 + u t / 3 (1 + ...)), by Horner's rule."""
    count = len(series)
    padded = jnp.pad(series, ((count - 1, 0), (0, 0)))
    total = padded[:count]
    for k in range(1, count):
        total = padded[k : k + count] + (u * (1 / (count + 1 - k)))[None] * total
    return total


@functools.cache
def _scalings_by_size(order: int, directed: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return two tables of scale factors, indexed by the number of sources in an edge.

    The first has a scale for t that brings the needed coefficient near 1 when x is all ones. It is
    rounded to float32, so that it is exact in either precision. The second has the factor that
    turns the scaled coefficient into the mean over the tuples.

    The tuples are counted in exact integers, because the alternating sum would cancel in floats.
    """

    def surjections(k: int) -> int:
        """Count the tuples of m - 1 indices that use each of k given nodes and no others."""
        return sum((-1) ** j * math.comb(k, j) * (k - j) ** (order - 1) for j in range(k + 1))

    t_scales, normalisers = np.ones(order + 1), np.ones(order + 1)
    for size in range(1, order + 1 - directed):
        degree = order - directed - size
        # The tuples of an undirected edge may either include or omit the row's own node.
        to_mean = Fraction(
            math.factorial(order - 1),
            surjections(size) + (0 if directed else surjections(size - 1)),
        )
        logarithm = math.log(to_mean.numerator) - math.log(to_mean.denominator)
        t_scale = Fraction(float(np.float32(math.exp(logarithm / max(degree, 1)))))
        t_scales[size], normalisers[size] = t_scale, to_mean / t_scale**degree
    return t_scales, normalisers


def _distinct_edges(edges: Incidences, weight_count: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Return a table of the distinct edges of each size, and the edge that each weight adds to.

    A table has one edge in each row. A slot is encoded as twice its node, plus 1 if it is in the
    head of a directed edge. The edges are numbered consecutively through the tables, and a weight
    without an edge gets the next number, which is that of the dummy edge.
    """
    codes = 2 * edges.nodes.astype(np.int64) + (0 if edges.targets is None else edges.targets)
    ids = np.arange(weight_count) if edges.ids is None else edges.ids
    starts = np.cumsum(edges.sizes) - edges.sizes
    tables, merged, count = [], np.full(weight_count, -1), 0
    for size in np.unique(edges.sizes):
        chosen = edges.sizes == size
        table = np.sort(codes[starts[chosen, None] + np.arange(size)], axis=1)
        table, inverse = distinct_rows(table)
        merged[ids[chosen]] = count + inverse
        tables.append(table)
        count += len(table)
    return tables, np.where(merged < 0, count, merged)


def _in_lanes(table: np.ndarray, length: int, padding: int) -> np.ndarray:
    """Pack the table's rows end to end into lanes of this length, as many in each as fit.

    The result has one lane in each row, and `padding` in the unused slots.
    """
    per_lane = length // table.shape[1]
    table = np.pad(table, ((0, -len(table) % per_lane), (0, 0)), constant_values=padding)
    lanes = table.reshape(-1, per_lane * table.shape[1])
    return np.pad(lanes, ((0, 0), (0, length - lanes.shape[1])), constant_values=padding)

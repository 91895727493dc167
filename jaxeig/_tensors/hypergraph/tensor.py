"""Hypergraphs as tensors, in the convention of Banerjee, Char and Mondal."""

from collections.abc import Hashable, Iterable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.graph import Blocks
from ..._numerics.types import Integers, Vector
from ..._numerics.wide import Wide
from ..._runtime.modes import is_concrete
from ..arrays import Numbers, on_device, real_array
from ..labels import Labels
from ..solvable import Inspection
from ..sparse.terms import AbstractTermTensor, Elements, Perturbation, TermMask, Terms
from .edges import Incidences, number_directed, number_undirected
from .members import members
from .mixed import MixedEdges
from .uniform import UniformEdges


class Hypergraph(AbstractTermTensor):
    """A weighted hypergraph, differentiable in `weights`. Build one with `from_edges`.

    The order m is the largest edge size, at least 2. An edge e of weight w adds to row i, for each
    i in e, w times the mean of `x[j2] ... x[jm]` over the tuples with {i, j2, ..., jm} = e. So a
    row sums to its node's weighted degree.

    Attributes:
        labels: The nodes, in the order of the eigenvector.
        weights: One for each edge, in the order given.
        edges: Each edge's labels, in the order of `weights`. A directed edge is a `(tail, head)`
            pair of tuples, both empty if it adds nothing. The labels of one edge follow the order
            of the nodes, and not that in which they were given.
        directed: Whether it came from `from_directed_edges`.
    """

    weights: Float[Array, " edges"]
    # The edges that couple different nodes. They refer to `weights` by index.
    _edges: UniformEdges | MixedEdges
    # The node (row 0) and the index of the weight (row 1) of each term on the diagonal.
    _loops: Int[Array, "2 loops"]
    # A label for each node's connected component, ignoring the edges' weights and directions.
    _components: Integers
    _labels: Labels = eqx.field(static=True)
    directed: bool = eqx.field(static=True)

    @classmethod
    def from_edges(
        cls,
        edges: Iterable[Iterable[Hashable]],
        weights: Numbers | None = None,
        *,
        nodes: Iterable[Hashable] | None = None,
    ) -> "Hypergraph":
        """Build an undirected hypergraph.

        Args:
            edges: Collections of hashable labels, of any sizes, or the rows of a DataFrame.
                Repeated edges add up. For millions, pass an integer array with one in each row.
            weights: One number for each edge, by default 1. Only a loop's weight may be negative.
            nodes: Labels to put first and in this order, isolated nodes among them. The others
                follow in order of appearance, or in increasing order if all labels are integers.
        """
        return cls._build(number_undirected(edges, nodes), weights)

    @classmethod
    def from_directed_edges(
        cls,
        edges: Iterable[tuple[Iterable[Hashable], Iterable[Hashable]]],
        weights: Numbers | None = None,
        *,
        nodes: Iterable[Hashable] | None = None,
    ) -> "Hypergraph":
        """Build a directed hypergraph from `(tail, head)` pairs of collections of labels.

        An edge adds to each head's row its weight times the mean of `x[j2] ... x[jm]` over the
        tuples whose set is the tail. The order m is the largest tail size plus 1, at least 2.
        """
        return cls._build(number_directed(edges, nodes), weights)

    @classmethod
    def _build(cls, incidences: Incidences, weights: Any) -> "Hypergraph":
        """Build a hypergraph from numbered edges. If `weights` is `None`, every weight is 1."""
        count = len(incidences.sizes)
        weights = real_array(
            np.ones(count) if weights is None else weights, "weights", check_range=True
        )
        if weights.shape != (count,):
            raise ValueError(
                f"weights needs length {count}, one for each edge, but has shape {weights.shape}."
            )
        loops, rest = incidences.split_loops()
        edges = UniformEdges.of(rest) if rest.is_uniform() else MixedEdges.of(rest, count)
        return cls(
            weights=weights,
            _edges=edges,
            _loops=on_device(loops),
            _components=on_device(rest.components()),
            _labels=incidences.labels,
            directed=incidences.directed,
        )

    @property
    def labels(self) -> tuple[Hashable, ...]:
        return tuple(self._labels.values)

    @property
    def edges(self) -> list[tuple]:
        if self._loops is None or not is_concrete(self._loops):
            raise TypeError(
                "A gradient or a traced hypergraph has no edges to list. Take them from the "
                "hypergraph itself, outside jit."
            )
        labels = self.labels
        tails, heads = (
            [tuple(labels[node] for node in edge if node >= 0) for edge in side.tolist()]
            for side in members(self)
        )
        return list(zip(tails, heads, strict=True)) if self.directed else tails

    @property
    def order(self) -> int:
        return self._edges.order

    @property
    def dim(self) -> int:
        return len(self._labels)

    @property
    def symmetric(self) -> bool:
        return not self.directed

    @property
    def dtype(self) -> jnp.dtype:
        return self.weights.dtype

    @property
    def _position_count(self) -> int:
        return self._edges.position_count

    @property
    def _link_count(self) -> int:
        if isinstance(self._edges, MixedEdges):
            return self._edges.rows.size * len(self._edges.rows)
        return self._edges.ids.size * self.order * (self.order - 1)

    def _rows(self) -> Int[Array, " *terms"]:
        return self._edges.rows

    def coefficients(self) -> Terms:
        return self._edges.coefficients(self.weights)

    def _diagonal_terms(self) -> tuple[Array, Array]:
        nodes, edges = self._loops
        return nodes, self.weights[edges] if len(edges) else jnp.zeros(0, self.dtype)

    def _monomials(self, x: Wide, perturbation: Perturbation | None = None) -> Wide:
        return self._edges.monomials(x, perturbation)

    def coupling(self, x: Vector) -> Vector:
        if isinstance(self._edges, UniformEdges):
            return self._edges.coupling(self.weights, x)
        return self._add(self.coefficients() * self._edges.plain_monomials(x))

    def _inside(self, blocks: Blocks) -> TermMask:
        return self._edges.inside(blocks)

    def sources(self) -> Int[Array, "width *terms"]:
        return self._edges.other_nodes()

    def _by_source(self, by_position: Array) -> Array:
        if isinstance(self._edges, UniformEdges):
            return self._edges.without_own(by_position)
        return by_position

    def elements(self) -> Elements:
        if isinstance(self._edges, MixedEdges):
            return Elements(self._edges.rows, self._edges.rows, self._edges.owners)
        nodes = jnp.stack(self._edges.places)
        return Elements(nodes, nodes, jnp.zeros_like(nodes))

    def _term_counts(self) -> Integers:
        return self._edges.counts

    def _term_roundings(self) -> int:
        return self._edges.roundings

    def _is_coupling(self) -> Array:
        """Return a mask of the weights that must be nonnegative, which leaves out pure loops."""
        if isinstance(self._edges, MixedEdges):
            return self._edges.merged < len(self._edges.sizes) - 1
        return jnp.ones(len(self.weights), bool).at[self._loops[1]].set(False)

    def inspect(self) -> Inspection:
        if isinstance(self._edges, UniformEdges):
            row_sums = self.coupling(jnp.ones(self.dim, self.dtype))
        else:
            row_sums = self._add(self.coefficients())
        link_weights = jnp.where(self._is_coupling(), self.weights, 1)
        # If the edges are undirected and their weights are positive, the connected components are
        # the irreducible blocks.
        blocks_known = (link_weights > 0).all() & self.symmetric
        return Inspection(
            finite=jnp.isfinite(self.weights).all() & jnp.isfinite(self.diagonal()).all(),
            nonnegative=~(link_weights < 0).any(),
            blocks=Blocks(self._components),
            may_split=~blocks_known,
            row_sums=row_sums,
        )

    def describe_fault(self) -> str | None:
        weights = np.asarray(self.weights)
        bad = ~np.isfinite(weights) | ((weights < 0) & np.asarray(self._is_coupling()))
        return f"edge {bad.argmax()} has weight {weights[bad.argmax()]}" if bad.any() else None

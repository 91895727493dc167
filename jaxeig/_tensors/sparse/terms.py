"""The base class of sparse tensors and hypergraphs, whose coupling is a sum of listed terms.

A term is a coefficient times a monomial in x, and is added to one row. For a hypergraph with edges
of different sizes, the "monomial" is a mean of several monomials.

A term reads its nodes from a fixed number of positions: the m - 1 column indices of an entry, the m
nodes of a uniform edge, or the slots of a lane in `hypergraph/mixed.py`. Derivatives are taken with
respect to a perturbation of x at each position, so a Jacobian needs one tangent for each position
instead of one for each node.
"""

import abc
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._linear.choice import Tags
from ..._linear.operators import Entries
from ..._numerics.graph import Blocks, take
from ..._numerics.links import Links
from ..._numerics.pattern import Graph, Pattern
from ..._numerics.sums import accurate_roundings, accurate_sums
from ..._numerics.types import Exponents, Integers, Vector
from ..._numerics.wide import ZERO_EXPONENT, Wide, exponent_of, safe_minimum, scale_entries
from ..._runtime.control import hidden
from ..._runtime.host import is_local
from ..arrays import input_roundings
from ..solvable import Rounding, Solvable

Terms = Float[Array, " *terms"]
TermMask = Bool[Array, " *terms"]

# What is added to the mantissa of x at each position. It has one number for each position, or one
# for each position of each element (see `Elements`).
Perturbation = Float[Array, "width *count"]

# The Jacobian's entries are listed only up to this number, since more take several gigabytes.
_MAX_LISTED_ENTRIES = 2**27


class Elements(NamedTuple):
    """The terms in groups that share a few nodes, from which a sparse Hessian is assembled.

    As in a finite-element method, each group is an element. It is one entry of a sparse tensor, one
    uniform edge, or one lane of mixed edges. Each array has a column for each element.

    Attributes:
        nodes: The node at each position of the element. An entry's row comes first.
        rows: The row of each of the element's terms. It equals `nodes[: len(rows)]`.
        owners: Numbers that are equal at those positions that belong to the same entry or edge.
    """

    nodes: Int[Array, "positions count"]
    rows: Int[Array, "terms count"]
    owners: Int[Array, "positions count"]


class AbstractTermTensor(Solvable):
    """A tensor whose term k adds `coefficients()[k] * _monomials(x)[k]` to row `_rows()[k]`."""

    @abc.abstractmethod
    def _rows(self) -> Int[Array, " *terms"]:
        """Return the row to which each term is added."""

    @abc.abstractmethod
    def coefficients(self) -> Terms:
        """Return each term's value at a vector of ones. Diagonal entries count as zero."""

    @abc.abstractmethod
    def _monomials(self, x: Wide, perturbation: Perturbation | None = None) -> Wide:
        """Return each term's monomial at x, as a wide number with a mantissa of moderate size.

        `perturbation[k]` is first added to the mantissa of x wherever it is read at position k.
        """

    @abc.abstractmethod
    def _inside(self, blocks: Blocks) -> TermMask:
        """Return whether all the nodes on which each term depends lie in its row's block."""

    @abc.abstractmethod
    def sources(self) -> Int[Array, "width *terms"]:
        """Return, for each term, the nodes where a zero of x makes it vanish, padded with -1."""

    @abc.abstractmethod
    def elements(self) -> Elements:
        """Return the terms grouped into elements.

        A perturbation applies to the last `_position_count` positions of each element.
        """

    @abc.abstractmethod
    def _term_counts(self) -> Integers:
        """Return an upper bound on the number of nonzero terms in each row."""

    @abc.abstractmethod
    def _term_roundings(self) -> Array | int:
        """Return an upper bound on the number of rounded operations in one term."""

    @abc.abstractmethod
    def _diagonal_terms(self) -> tuple[Int[Array, " k"], Float[Array, " k"]]:
        """Return the rows and the values of the terms that add up to the diagonal."""

    @property
    @abc.abstractmethod
    def _position_count(self) -> int:
        """The number of positions from which a term reads x, and so a perturbation's length."""

    @property
    @abc.abstractmethod
    def _link_count(self) -> int:
        """The size of `sources()`."""

    def _by_source(self, by_position: Array) -> Array:
        """Rearrange an array of shape `(positions, *terms)` to line up with `sources()`."""
        return by_position

    def tags(self) -> Tags:
        listed = self._link_count <= _MAX_LISTED_ENTRIES
        return Tags(self.dim, local=is_local(self), listed=listed)

    def _add(self, terms: Array, rows: Array | None = None) -> Array:
        """Sum the terms into a vector of length n, by `rows` or else by each term's own row."""
        rows = self._rows() if rows is None else rows
        return jnp.zeros(self.dim, terms.dtype).at[rows].add(terms, wrap_negative_indices=False)

    def diagonal(self) -> Vector:
        rows, values = self._diagonal_terms()
        return hidden(self._add(values, rows))

    def coupling(self, x: Vector) -> Vector:
        monomials = self._monomials(Wide(x, jnp.zeros(self.dim, jnp.int32))).mantissa
        return self._add(self.coefficients() * monomials)

    def rounding(self) -> Rounding:
        dtype, from_input = self.dtype, input_roundings(self.dtype)
        count = self._term_counts().astype(dtype)
        per_term = jnp.asarray(self._term_roundings(), dtype) + from_input
        rows, values = self._diagonal_terms()
        additions = jnp.maximum(self._add((values != 0).astype(dtype), rows) - 1, 0)
        return Rounding(
            plain=per_term + count,
            wide=per_term + 1 + accurate_roundings(count, dtype),
            diagonal=(additions + from_input) * self._add(jnp.abs(values), rows),
            underflow=(count + 1) * safe_minimum(dtype),
        )

    def within(self, blocks: Blocks) -> Terms:
        """Return the coefficients, with zeros for the terms that join different blocks."""
        return jnp.where(self._inside(blocks), self.coefficients(), 0)

    def leading_exponents(self, x: Wide, blocks: Blocks) -> Exponents:
        """Return the approximate binary exponent of each row's largest term at x."""
        exponents = exponent_of(self.within(blocks)) + self._monomials(x).exponent
        return jnp.full(self.dim, ZERO_EXPONENT, jnp.int32).at[self._rows()].max(exponents)

    def _scaled_terms(
        self, x: Wide, blocks: Blocks, leading: Exponents, perturbation: Perturbation | None = None
    ) -> Terms:
        """Return the terms within blocks at x, each divided by `2**leading` of its row."""
        monomials = self._monomials(x, perturbation)
        exponent = monomials.exponent - take(leading, self._rows())
        return scale_entries(self.within(blocks), exponent, self.order) * monomials.mantissa

    def element_terms(
        self,
        x: Wide,
        blocks: Blocks,
        leading: Exponents,
        log_change: Float[Array, "positions count"],
    ) -> Float[Array, "terms count"]:
        """Return the scaled terms by element, with x multiplied by `exp(log_change)`.

        Each position of each element has its own factor, so that differentiating with respect to
        `log_change` gives each element's own derivatives with respect to log x.
        """
        elements = self.elements()
        change = take(x.mantissa, elements.nodes) * jnp.expm1(log_change)
        perturbation = change[-self._position_count :]
        return self._scaled_terms(x, blocks, leading, perturbation).reshape(elements.rows.shape)

    def scaled_coupling(self, x: Wide, blocks: Blocks, leading: Exponents) -> Vector:
        return self._add(self._scaled_terms(x, blocks, leading))

    def wide_coupling(self, x: Wide, blocks: Blocks) -> Wide:
        leading = self.leading_exponents(x, blocks)
        terms = self._scaled_terms(x, blocks, leading)
        return Wide(accurate_sums(terms, self._add, lambda v: take(v, self._rows())), leading)

    def graph(self, blocks: Blocks) -> Graph:
        return self._links(blocks) if self.tags().listed else Pattern(self.coupling, self.dtype)

    def _links(self, blocks: Blocks) -> Links:
        """Return the graph of the terms that are positive and lie within a block."""
        return Links(self._rows(), jnp.where((self.within(blocks) > 0)[None], self.sources(), -1))

    def jacobian(self, x: Wide, blocks: Blocks, leading: Exponents) -> Entries:
        # A term reads at most one node at each position, so one tangent for each position gives
        # every entry of the Jacobian.
        terms = functools.partial(self._scaled_terms, x, blocks, leading)
        zero = jnp.zeros(self._position_count, self.dtype)
        by_position = jnp.moveaxis(jax.jacfwd(terms)(zero), -1, 0)
        return Entries(
            self._links(blocks), self._by_source(by_position), jnp.zeros_like(x.mantissa)
        )

    def monomial_derivatives(self, x: Wide) -> tuple[Array, Array, Wide]:
        """Return the rows, columns and values of the monomials' partial derivatives.

        There is one derivative for each of a term's `sources`, with respect to that node's
        mantissa. Where `sources` has padding, the column is set to the row. The value there is the
        derivative with respect to the row's own node, or zero.
        """
        monomials = jax.jacfwd(
            lambda perturbation: tuple(self._monomials(x, perturbation)), has_aux=True
        )
        by_position, exponent = monomials(jnp.zeros(self._position_count, self.dtype))
        slopes = Wide(self._by_source(jnp.moveaxis(by_position, -1, 0)), exponent[None])
        rows, columns = jnp.broadcast_arrays(self._rows(), self.sources())
        return rows, jnp.where(self._is_padding(columns), rows, columns), slopes

    def _is_padding(self, sources: Array) -> Array:
        return sources == -1


def perturbed(columns: list[Array], perturbation: Perturbation | None) -> list[Array]:
    """Add `perturbation[k]` to the values that were gathered for position k."""
    if perturbation is None:
        return columns
    return [column + perturbation[k] for k, column in enumerate(columns)]

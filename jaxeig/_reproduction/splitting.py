"""The nonnegative tensor whose eigenvalue is 1 at the reproduction number.

Write the transitions as T - D, where T lies off the diagonal and the diagonal D holds each node's
rate of outflow. Then `gain / r + T - D` has eigenvalue 0 exactly when the *splitting*

    D⁻¹ (gain / r + T)

has eigenvalue ρ = 1, with the same vector. That form scales every row by its own rate, and log ρ
is convex in log r (Kingman, 1961), with a slope between -1 and 0.
"""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp

from .._linear.choice import Tags
from .._linear.operators import Entries
from .._numerics.graph import Blocks
from .._numerics.links import concatenate_terms
from .._numerics.pattern import Graph, union
from .._numerics.types import Exponents, Scalar, Vector
from .._numerics.wide import Wide, ldexp, safe_minimum
from .._runtime.tangents import constant
from .._tensors.solvable import Inspection, Rounding, Solvable

ENTRY_ROUNDINGS = 6  # the rounding errors allowed for in forming an entry of the splitting


class Rates(NamedTuple):
    """The gain and the transitions, before they are scaled."""

    gain: Solvable
    transitions: Solvable | None  # None if they were given as a diagonal alone
    outflow: Vector  # D, which is used in place of the transitions' own diagonal

    def parts(self) -> tuple[Solvable, ...]:
        return (self.gain,) if self.transitions is None else (self.gain, self.transitions)

    def divisors(self) -> Vector:
        """The outflow, with 1 in place of any entry that is not positive and finite."""
        return jnp.where((self.outflow > 0) & (self.outflow < jnp.inf), self.outflow, 1)

    def at(self, value: Scalar, factor: Scalar | None = None) -> "Splitting":
        """The splitting at r = `value`. To differentiate it, pass a `factor` of r that equals 1.

        It is built so that no derivative contains 1 / r² or 1 / D², which may be out of range. So
        the derivative in r is taken through `factor` alone. The rows' divisors are held constant,
        since any positive divisors give the same root and vector. A change of the outflow enters
        instead through a diagonal shift, whose value is zero.
        """
        divisors = self.divisors()
        outflow, r = Wide.of(constant(divisors)), Wide.of(jnp.where(value > 0, value, 1))
        # The scales are 1 / (r D) and 1 / D. The factors of 2 keep the mantissas at least 1.
        inverse = Wide(2 / outflow.mantissa, -outflow.exponent - 1)
        two_over_r = 2 / (r.mantissa if factor is None else r.mantissa * factor)
        scales = Wide(two_over_r * inverse.mantissa, inverse.exponent - r.exponent - 1), inverse
        shift = None if factor is None else _scaled(inverse, constant(divisors) - divisors)
        return Splitting(self.parts(), scales[: len(self.parts())], shift)


class Splitting(Solvable):
    """The sum of the parts, each with its rows scaled. Only the gain keeps its diagonal.

    The scales are wide numbers, since 1 / (r D) may lie beyond the range of floats.
    """

    parts: tuple[Solvable, ...]
    scales: tuple[Wide, ...]
    shift: Vector | None  # added to the diagonal

    @property
    def order(self) -> int:
        return self.parts[0].order

    @property
    def dim(self) -> int:
        return self.parts[0].dim

    @property
    def dtype(self) -> jnp.dtype:
        return self.parts[0].dtype

    def _terms(self) -> list[tuple[Solvable, Wide]]:
        return list(zip(self.parts, self.scales, strict=True))

    def scaled_sum(self, rows: list[Vector]) -> Vector:
        """Given a vector for each part, scale each like that part's rows, and add them up."""
        return functools.reduce(operator.add, map(_scaled, self.scales, rows))

    def diagonal(self) -> Vector:
        diagonal = _scaled(self.scales[0], self.parts[0].diagonal())
        return diagonal if self.shift is None else diagonal + self.shift

    def coupling(self, x: Vector) -> Vector:
        return self.scaled_sum([part.coupling(x) for part in self.parts])

    def tags(self) -> Tags:
        _, local, dense, listed, *others = zip(*(part.tags() for part in self.parts), strict=True)
        return Tags(self.dim, all(local), any(dense), all(listed), *map(any, others))

    def inspect(self) -> Inspection:
        return self.combine([part.inspect() for part in self.parts])

    def combine(self, inspections: list[Inspection]) -> Inspection:
        """The inspection of the sum, from the inspections of its parts, which must be valid."""
        # The sum is irreducible if any part is.
        may_split = [part.may_split | ~part.blocks.is_single() for part in inspections]
        return Inspection(
            finite=jnp.isfinite(self.diagonal()).all(),
            nonnegative=jnp.array(True),
            blocks=Blocks.single(self.dim),
            may_split=functools.reduce(operator.and_, may_split),
            row_sums=self.scaled_sum([part.row_sums for part in inspections]),
        )

    def rounding(self) -> Rounding:
        plain, wide, diagonal, underflow = zip(*(p.rounding() for p in self.parts), strict=True)
        return Rounding(
            plain=functools.reduce(jnp.maximum, plain) + 2,
            wide=functools.reduce(jnp.maximum, wide) + 3,
            diagonal=_scaled(self.scales[0], diagonal[0]) + self.diagonal(),
            underflow=self.scaled_sum(list(underflow)) + 2 * safe_minimum(self.dtype),
        )

    def graph(self, blocks: Blocks) -> Graph:
        gain, *others = (part.graph(blocks) for part in self.parts)
        return union(gain, others[0], self.dtype) if others else gain

    def wide_coupling(self, x: Wide, blocks: Blocks) -> Wide:
        parts = [scale.times(part.wide_coupling(x, blocks)) for part, scale in self._terms()]
        return functools.reduce(Wide.plus, parts)

    def scaled_coupling(self, x: Wide, blocks: Blocks, leading: Exponents) -> Vector:
        parts = [
            scale.mantissa * part.scaled_coupling(x, blocks, leading - scale.exponent)
            for part, scale in self._terms()
        ]
        return functools.reduce(operator.add, parts)

    def jacobian(self, x: Wide, blocks: Blocks, leading: Exponents) -> Entries:
        def entries(part: Solvable, scale: Wide) -> Entries:
            unscaled = part.jacobian(x, blocks, leading - scale.exponent)
            return unscaled.scaled(scale.mantissa, jnp.ones_like(scale.mantissa))

        def add(a: Entries, b: Entries) -> Entries:
            values = concatenate_terms(a.values, b.values, 0)
            return Entries(a.links.joined(b.links), values, a.diagonal + b.diagonal)

        return functools.reduce(add, [entries(*term) for term in self._terms()])


def _scaled(scale: Wide, rows: Vector) -> Vector:
    return scale.mantissa * ldexp(rows, scale.exponent)

"""`Solvable`, the interface through which solvers use a tensor.

The built-in tensors are `Solvable`s. A user's own is traced into an `Opaque`, which supplies these
members from `coupling` alone, so a user's class may use their names for something else.
`AdjustedTensor` and the reproduction number's `Splitting` hold other tensors and pass each member
on, so a new member needs a few lines in both.

The coupling is the contraction `A x^{m-1}` without the diagonal part. A block is a set of nodes in
a partition, and the irreducible blocks are the maximal sets whose principal subtensors are weakly
irreducible. A `Wide` number is a floating-point mantissa with a separate integer exponent.
"""

import abc
from typing import NamedTuple

import jax.numpy as jnp

from .._linear.choice import Tags
from .._linear.operators import Entries
from .._numerics.graph import Blocks
from .._numerics.pattern import Graph
from .._numerics.types import Exponents, Flag, Mask, Scalar, Vector
from .._numerics.wide import Wide
from .base import AbstractTensor

_TYPICAL_ROUNDINGS = 64


class Inspection(NamedTuple):
    """The results of one pass over a tensor's values.

    Attributes:
        finite: Whether every entry is finite.
        nonnegative: Whether no entry off the diagonal is negative.
        blocks: A partition of the nodes, in which each block is a union of irreducible blocks.
        may_split: Whether `blocks` may need refining. If not, they are the irreducible blocks.
        row_sums: The coupling at a vector of ones.
        in_range: Whether every stored index is valid. It is true if no indices are stored.
        present: A mask of the nodes that are not padding, or `None` if there is no padding.
        homogeneous: Whether a user's function is homogeneous, and at order 2 linear.
    """

    finite: Flag
    nonnegative: Flag
    blocks: Blocks
    may_split: Flag
    row_sums: Vector
    in_range: Flag | bool = True
    present: Mask | None = None
    homogeneous: Flag | bool = True


class Rounding(NamedTuple):
    """Bounds on a tensor's rounding errors. Each is a vector over the rows, or a scalar for all.

    Attributes:
        plain: The relative error of `coupling`, in multiples of the unit roundoff.
        wide: The relative error of `wide_coupling`, in multiples of the unit roundoff.
        diagonal: The absolute error of `diagonal`, in multiples of the unit roundoff.
        underflow: A threshold. For x <= 1, a row of `coupling(x)` that is below it may have lost
            terms to underflow.
    """

    plain: Vector
    wide: Vector
    diagonal: Vector
    underflow: Vector

    def typical(self) -> "Rounding":
        """The part of the errors that decides the success of a solve of a user's function.

        Their worst case grows with n, and is far above what occurs. It only widens the bracket.
        """
        share = jnp.minimum(_TYPICAL_ROUNDINGS / jnp.maximum(self.plain, 1), 1)
        plain, wide = (jnp.minimum(count, _TYPICAL_ROUNDINGS) for count in (self.plain, self.wide))
        return Rounding(plain, wide, self.diagonal * share, self.underflow)

    def beyond_typical(self) -> tuple[Scalar, Scalar]:
        """What `typical` leaves out: a relative error of the coupling, and one of the diagonal."""
        unit_roundoff = float(jnp.finfo(self.diagonal.dtype).eps) / 2
        count = jnp.maximum(self.plain, self.wide).max()
        total = jnp.maximum(count - _TYPICAL_ROUNDINGS, 0) * unit_roundoff
        relative = jnp.where(total <= 1 / 4, 1.001 * total * (1 + 4 * total), jnp.inf)
        return relative, 2 * unit_roundoff * (self.diagonal - self.typical().diagonal).max()


class Solvable(AbstractTensor):
    """A tensor that can be validated, split into blocks, and contracted with wide numbers."""

    @property
    @abc.abstractmethod
    def dtype(self) -> jnp.dtype: ...

    @abc.abstractmethod
    def tags(self) -> Tags:
        """Describe how the tensor is stored, which determines the linear solver."""

    @abc.abstractmethod
    def inspect(self) -> Inspection:
        """Validate the entries, sum the rows, and report any blocks that are cheap to find."""

    @abc.abstractmethod
    def rounding(self) -> Rounding:
        """Return bounds on the rounding errors of the coupling and the diagonal."""

    @abc.abstractmethod
    def graph(self, blocks: Blocks) -> Graph:
        """Return the graph of the nodes on which each row depends, by entries within a block."""

    @abc.abstractmethod
    def wide_coupling(self, x: Wide, blocks: Blocks) -> Wide:
        """Return `coupling(x)` in wide numbers, without the entries that join different blocks.

        It is differentiable at least once with respect to the mantissa of x.
        """

    @abc.abstractmethod
    def scaled_coupling(self, x: Wide, blocks: Blocks, leading: Exponents) -> Vector:
        """Return `wide_coupling(x, blocks) / 2**leading` in ordinary floats.

        `leading` has one exponent for each row, which the caller chooses to keep the result in
        range. The result is differentiable to any order, with respect to the tensor's values as
        well as the mantissa of x.
        """

    def jacobian(self, x: Wide, blocks: Blocks, leading: Exponents) -> Entries:
        """Return minus the Jacobian of `scaled_coupling` with respect to the mantissa of x.

        It is available only if `tags().listed` is true.
        """
        raise NotImplementedError

    def describe_fault(self) -> str | None:
        """Describe the first invalid entry for an error message, or return `None`.

        The tensor's values must be concrete, not traced.
        """
        diagonal, row_sums = self.diagonal(), self.inspect().row_sums
        for bad, values, what in (
            (~jnp.isfinite(diagonal), diagonal, "diagonal entry"),
            (~jnp.isfinite(row_sums) | (row_sums < 0), row_sums, "the coupling's sum in row"),
        ):
            if bad.any():
                return f"{what} {bad.argmax()} is {values[bad.argmax()]}"
        return None


def ratios(tensor: Solvable, x: Wide, blocks: Blocks) -> Wide:
    """Return `coupling(x) / x**(m - 1)`, without the entries that join different blocks.

    These are the Collatz–Wielandt quotients minus the diagonal. At an eigenvector they equal λ
    minus the diagonal.
    """
    return tensor.wide_coupling(x, blocks).over(x.power(tensor.order - 1))

"""`AbstractTensor`: what a user subclasses. What solvers need besides is in `solvable.py`."""

import abc
from typing import TYPE_CHECKING

import equinox as eqx
from jaxtyping import Array, Float, Int

Vector = Float[Array, " n"]
Exponents = Int[Array, " n"]


class AbstractTensor(eqx.Module):
    """A tensor A, given by `A x^{m-1} = coupling(x) + diagonal() * x**(m - 1)`.

    To add a structure of your own, subclass this with `order` (m) and `dim` (n) as static fields or
    properties, and the two abstract methods. Floating-point fields are differentiated.
    """

    if TYPE_CHECKING:  # a type checker would take an `AbstractVar` for an argument of `__init__`

        @property
        def order(self) -> int: ...

        @property
        def dim(self) -> int: ...

    else:
        order: eqx.AbstractVar[int]
        dim: eqx.AbstractVar[int]

    @abc.abstractmethod
    def diagonal(self) -> Vector:
        """The part of the diagonal that `coupling` leaves out, of any sign."""

    @abc.abstractmethod
    def coupling(self, x: Vector) -> Vector:
        """The contraction of the nonnegative part: a sum of nonnegative terms when x >= 0.

        It may include nonnegative diagonal entries. It must not subtract, since the bracket
        assumes that nothing cancels.
        """

    @property
    def symmetric(self) -> bool:
        """Whether no permutation of the indices changes A. If so, gradients need no solve."""
        return False

    @property
    def roundings(self) -> int:
        """The most rounded operations that one term of `coupling` passes through."""
        return self.order * (self.dim + 1) + 64

"""`AbstractTensor`, the class that users subclass to define a tensor of their own.

Solvers need the larger interface of `Solvable`, in `solvable.py`.
"""

import abc
from typing import TYPE_CHECKING

import equinox as eqx

from .._numerics.types import Vector


class AbstractTensor(eqx.Module):
    """A tensor A, given by `A x^{m-1} = coupling(x) + diagonal() * x**(m - 1)`.

    To add a structure of your own, subclass this with `order` (m) and `dim` (n) as static fields or
    properties, and the two abstract methods. Floating-point fields are differentiated.
    """

    # A type checker would treat an `AbstractVar` as an argument of `__init__`.
    if TYPE_CHECKING:

        @property
        def order(self) -> int: ...

        @property
        def dim(self) -> int: ...

    else:
        order: eqx.AbstractVar[int]
        dim: eqx.AbstractVar[int]

    @abc.abstractmethod
    def diagonal(self) -> Vector:
        """Return the part of the diagonal that `coupling` leaves out. It may have any sign."""

    @abc.abstractmethod
    def coupling(self, x: Vector) -> Vector:
        """Return the contraction of the nonnegative part, a sum of nonnegative terms if x >= 0.

        It may include nonnegative diagonal entries. It must not subtract, because the bounds on the
        eigenvalue assume that there is no cancellation.
        """

    @property
    def symmetric(self) -> bool:
        """Whether A is symmetric in all its indices. If so, gradients need no linear solve."""
        return False

    @property
    def roundings(self) -> int:
        """An upper bound on the number of rounded operations that affect a term of `coupling`."""
        return self.order * (self.dim + 1) + 64

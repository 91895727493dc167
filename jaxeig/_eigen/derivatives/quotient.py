"""The generalised Rayleigh quotient, whose derivative in the tensor is that of the eigenvalue.

With x and w the right and the left vector, and both held fixed,

    q(A) = w · (A x^{m-1}) / (w · x^{m-1}),    dλ = dq.

Here that is split into the diagonal and the coupling, and each row is scaled by a power of two.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.graph import Blocks
from ..._numerics.types import Exponents, Scalar, Vector
from ..._numerics.wide import ZERO_EXPONENT, Wide, ldexp, power_of_two
from ..._tensors.solvable import Solvable
from .linearised import OMITTED_ROW, Linearised


class Quotient(NamedTuple):
    """q as a function of the tensor."""

    x: Wide
    blocks: Blocks
    # Each row's share of w · x^{m-1}, which is the derivative of λ in its diagonal entry.
    shares: Vector
    # w / (w · x^{m-1}) is `weights * factor / 2**row_exponents`. The coupling is divided by that
    # power row by row, so that nothing on the way is out of range unless the gradient itself is.
    weights: Vector
    row_exponents: Exponents
    factor: Scalar

    def __call__(self, tensor: Solvable) -> Scalar:
        return (self.shares * tensor.diagonal()).sum() + self.of_coupling(tensor)

    def of_coupling(self, tensor: Solvable) -> Scalar:
        """The part of q that leaves out the diagonal."""
        rows = tensor.scaled_coupling(self.x, self.blocks, self.row_exponents)
        return (self.weights * rows).sum() * self.factor

    @staticmethod
    def of(system: Linearised, w: Wide, pin: Array) -> "Quotient":
        """Normalise w. Invalid input has an empty core, and gets a quotient of zero."""
        scaling, x, valid = system.scaling, system.x(), system.scaling.core.any()
        products = w.times(x.power(system.tensor.order - 1))
        top = jnp.where(products.mantissa > 0, products.exponent, ZERO_EXPONENT).max()
        top = jnp.where(valid, top, 0)
        products = ldexp(products.mantissa, products.exponent - top)
        scale = 1 / jnp.where(valid, products.sum(), 1)
        # If λ - d is large at the pin, the rows are scaled down by that much too.
        exponent = jnp.maximum(scaling.excess_exponent[pin], 0)
        rows = jnp.where(scaling.unknown, top + exponent - w.exponent, OMITTED_ROW)
        factor = power_of_two(exponent, products.dtype)
        return Quotient(x, scaling.blocks, products * scale, w.mantissa * scale, rows, factor)

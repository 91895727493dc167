"""The nonnegative tensor whose eigenvalue is 1 at the reproduction number.

Write the transitions as T - D, with D their outflow on the diagonal. Then `gain / r + T - D` has
eigenvalue 0 just where

    D⁻¹ (gain / r + T)

has eigenvalue ρ = 1, with the same vector. That form weighs every row by its own rates, and log ρ
is convex in log r (Kingman, 1961), with a slope between -1 and 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics.control import constant
from ..._numerics.wide import Wide, ldexp
from ..._tensors.adjusted import WidelyScaled
from ..._tensors.base import Vector
from ..._tensors.solvable import Solvable
from ..._tensors.sum import summed

Scalar = Float[Array, ""]

OWN_ROUNDINGS = 6  # in forming an entry of the splitting


class Splitting(NamedTuple):
    gain: Solvable
    transitions: Solvable | None  # if they lie on the diagonal alone
    outflow: Vector

    def arranged(self) -> "Splitting":
        transitions = self.transitions and self.transitions.arranged()
        return Splitting(self.gain.arranged(), transitions, self.outflow)

    def divisors(self) -> Vector:
        """The outflow, where it is valid."""
        return jnp.where((self.outflow > 0) & (self.outflow < jnp.inf), self.outflow, 1)

    def at(self, value: Scalar, growth: Scalar | float = 1) -> Solvable:
        """The tensor at r = `value * growth`, or without the gain if the value is 0.

        It is built so that no derivative holds 1 / r² or 1 / D², which may be out of range. r moves
        by its growth alone, which is near 1. The rows' divisors stay fixed, as any give the same
        root and vector, and a change of the outflow goes on the diagonal.
        """
        divisors = self.divisors()
        outflow, r = Wide.of(constant(divisors)), Wide.of(jnp.where(value > 0, value, 1))
        rows, exponents = 2 / outflow.mantissa, -outflow.exponent - 1
        shift = rows * ldexp(constant(divisors) - divisors, exponents)
        share = jnp.where(value > 0, 2 / r.mantissa, 0) / growth
        gained = jnp.where(value > 0, exponents - r.exponent - 1, 0)
        gain = WidelyScaled(self.gain, share * rows, shift, gained)
        if self.transitions is None:
            return gain
        return summed(gain, WidelyScaled(self.transitions, rows, None, exponents))

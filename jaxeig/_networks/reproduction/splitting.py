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

from ..._tensors.adjusted import AdjustedTensor
from ..._tensors.base import Vector
from ..._tensors.contractions import along_axes
from ..._tensors.dense import DenseTensor
from ..._tensors.solvable import Solvable
from ..._tensors.sum import SumTensor

Scalar = Float[Array, ""]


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

    def at(self, share: Scalar) -> Solvable:
        """The tensor with this share of the gain, which is 1 / r."""
        gain, transitions, scale = self.gain, self.transitions, 1 / self.divisors()
        if transitions is None:
            return AdjustedTensor(gain, share * scale, None)
        if isinstance(gain, DenseTensor) and isinstance(transitions, DenseTensor):
            rows = along_axes(scale, gain.order)[0]
            return DenseTensor(rows * (share * gain.entries + transitions.link_weights()))
        return SumTensor(
            AdjustedTensor(gain, share * scale, None), AdjustedTensor(transitions, scale, None)
        )

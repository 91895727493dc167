"""The nonnegative tensor whose eigenvalue is 1 at the reproduction number.

Write the transitions as T - D, with D their outflow on the diagonal. Then `gain / r + T - D` has
eigenvalue 0 just where

    D⁻¹ (gain / r + T)

has eigenvalue ρ = 1, with the same vector. That form weighs every row by its own rates, and log ρ
is convex in log r (Kingman, 1961), with a slope between -1 and 0.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics.wide import ZERO_EXPONENT, safe_minimum
from ..._solution import Answer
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
        if dense := self._dense(share):
            return DenseTensor(dense[0])
        return SumTensor(
            AdjustedTensor(gain, share * scale, None), AdjustedTensor(transitions, scale, None)
        )

    def _dense(self, share: Scalar) -> tuple[Array, Array] | None:
        """The entries of two arrays' sum, and those that were rounded up to keep their links."""
        gain, transitions = self.gain, self.transitions
        if not (isinstance(gain, DenseTensor) and isinstance(transitions, DenseTensor)):
            return None
        rows, links = along_axes(1 / self.divisors(), gain.order)[0], transitions.link_weights()
        entries = (share * rows) * gain.entries + rows * links
        present = ((gain.entries > 0) & (share > 0)) | (links > 0)
        raised = present & (entries < safe_minimum(entries.dtype))
        return entries + jnp.where(raised, 2 * jnp.finfo(entries.dtype).tiny, 0), raised

    def free_of_underflow(self, share: Scalar, answer: Answer) -> Bool[Array, ""]:
        """Whether nothing that `at(share)` lost or rounded up would show in its answer."""
        scale, info = 1 / self.divisors(), jnp.finfo(share.dtype)
        factors = jnp.stack([scale, jnp.where(share == 0, 1, share * scale)])
        sound = (factors >= info.tiny).all()
        if dense := self._dense(share):
            own, *others = along_axes(answer.x.exponent, self.gain.order)
            inside = functools.reduce(jnp.logical_and, along_axes(answer.core, self.gain.order))
            terms = jnp.where(
                dense[1] & inside, sum(other - own for other in others), ZERO_EXPONENT
            )
            count = (self.gain.dim ** len(others)).bit_length() + len(others)
            sound &= terms.max() + info.minexp + count < -info.nmant - 2
        return sound

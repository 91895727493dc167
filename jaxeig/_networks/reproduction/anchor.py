"""The bracket of r, from bounds on h = log ρ at a point and at an anchor above it.

An anchor is an r with h < 0. It lies above the root, shows the transitions to be stable, and by
convexity bounds the slope at every point nearer the root.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._bracket import Bracket
from .splitting import OWN_ROUNDINGS, Scalar


class Anchor(NamedTuple):
    value: Scalar
    depth: Scalar  # an upper bound on h there. Unless it is negative, there is no anchor

    def enclose(self, value: Scalar, low: Scalar, high: Scalar) -> tuple[Bracket, Scalar]:
        """Given h's bounds at `value`. Also the least that minus its slope can be, or 0."""
        # The root lies between the steps that the steepest slope and the flattest one would take.
        distance = jnp.log(self.value / value)
        anchored = (self.depth < 0) & (distance > 0) & (self.depth < low)
        chords = jnp.where(anchored, (jnp.stack([low, high]) - self.depth) / distance, 0)
        least = jnp.where(low > 0, low, jnp.where(anchored, low / chords[0], -jnp.inf))
        most = jnp.where(high < 0, high, jnp.where(anchored, high / chords[1], jnp.inf))
        info = jnp.finfo(value.dtype)
        rounding = OWN_ROUNDINGS * float(info.eps)  # which for a logarithm grows with its size
        lower = value * jnp.exp(least - rounding * (1 + jnp.abs(least)))
        upper = value * jnp.exp(most + rounding * (1 + jnp.abs(most)))
        return Bracket(lower, upper.clip(info.tiny)), chords[0]

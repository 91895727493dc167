"""A bracket for the reproduction number, from bounds on h = log ρ at two values of r.

As a function of log r, h is convex, with a slope between -1 and 0. An *anchor* is an r at which h
is proved negative. It lies above the root, and shows that the transitions are stable. At any lesser
r, convexity makes h at least as steep as the chord from there to the anchor.
"""

import jax.numpy as jnp

from .._eigen import Bracket
from .._numerics.types import Scalar
from .splitting import ENTRY_ROUNDINGS


def enclose(
    anchor: Scalar, h_at_anchor: Scalar, value: Scalar, low: Scalar, high: Scalar
) -> tuple[Bracket, Scalar, Scalar]:
    """Enclose the root, given that `low <= h(value) <= high` and `h(anchor) <= h_at_anchor`.

    Returns the bracket, a lower bound on minus the slope of h at `value`, and log(anchor / value).
    Without a usable anchor above `value`, that bound is 0 and the bracket may be one-sided.
    """
    # The step in log r to the root lies between those for a slope of -1 and for the chord's slope.
    distance = jnp.log(anchor / value)
    anchored = (h_at_anchor < 0) & (distance > 0) & (h_at_anchor < low)
    chords = jnp.where(anchored, (jnp.stack([low, high]) - h_at_anchor) / distance, 0)
    min_step = jnp.where(low > 0, low, jnp.where(anchored, low / chords[0], -jnp.inf))
    max_step = jnp.where(high < 0, high, jnp.where(anchored, high / chords[1], jnp.inf))
    info = jnp.finfo(value.dtype)
    # The rounding error of a logarithm grows with its size, and so must the margin.
    rounding = ENTRY_ROUNDINGS * float(info.eps)
    lower = value * jnp.exp(min_step - rounding * (1 + jnp.abs(min_step)))
    upper = value * jnp.exp(max_step + rounding * (1 + jnp.abs(max_step)))
    return Bracket(lower, upper.clip(info.tiny)), chords[0], distance

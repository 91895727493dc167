"""Long sums of nonnegative terms whose error does not grow with their length."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._runtime.control import hidden
from .types import Vector
from .wide import exponent_of, power_of_two


def accurate_sums(
    terms: Float[Array, "..."],
    add: Callable[[Array], Vector],
    gather: Callable[[Array], Array],
) -> Vector:
    """Compute `add(terms)` accurately, by the error-free extraction of Rump, Ogita and Oishi.

    `add` sums terms into rows, and `gather` maps a value for each row to a value for each term.
    Each term is rounded to a grid on which its row adds up exactly, and only the small remainders
    are summed with error. The derivative is that of the plain sum.
    """
    plain = add(terms)
    estimate, terms = lax.stop_gradient((plain, terms))
    info = jnp.finfo(terms.dtype)
    grid_exponent = jnp.maximum(exponent_of(estimate) + 1 - info.nmant, info.minexp)
    spacing = gather(power_of_two(grid_exponent, terms.dtype))
    high = jnp.round(terms / spacing) * spacing
    # The last term is zero, and supplies the derivative.
    return hidden(add(high)) + hidden(add(terms - high)) + (plain - estimate)


def accurate_roundings(count: Vector, dtype: Any) -> Vector:
    """A bound on the relative error of `accurate_sums` over `count` terms, in unit roundoffs."""
    return 1 + count * jnp.minimum(1, 2 * count * float(jnp.finfo(dtype).eps))

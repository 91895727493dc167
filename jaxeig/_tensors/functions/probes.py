"""Checking a user's function by applying it to a few vectors, since its entries cannot be read."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._numerics.graph import node_numbers
from ..._numerics.types import Flag, Scalar, Vector
from ..._runtime.reductions import maxima

# A function may depart from homogeneity by this share of its greatest output, as an adaptive ODE
# solver does. The bracket is then widened by the departure that was seen.
_MAX_DEFECT = 1e-3
_SCALE_EXPONENT = 10  # one probe is scaled so that the output grows by about 2 to this power
_SPREAD_EXPONENT = 20  # the components of another lie between 1 and 2 to minus this power


class Findings(NamedTuple):
    row_sums: Vector
    finite: Flag
    nonnegative: Flag
    homogeneous: Flag  # and at order 2, additive
    defect: Scalar  # the relative departure from that


def probe(coupling: Callable[[Vector], Vector], like: Vector, order: int) -> Findings:
    """Apply the function to ones, to zeros, and to two further vectors."""
    ones, uneven = jnp.ones_like(like), _uneven(len(like), like.dtype)
    scale = 2.0 ** -(-_SCALE_EXPONENT // (order - 1))
    last = ones - uneven if order == 2 else ones * scale
    # With a loop, the function is compiled once for all the probes.
    outputs = lax.map(coupling, jnp.stack([ones, 0 * ones, uneven * scale, last]))
    row_sums, at_zero, at_uneven, at_last = outputs
    at_uneven /= scale ** (order - 1)
    expected = at_last + at_uneven if order == 2 else at_last / scale ** (order - 1)
    error, size, minus_least, infinite, offset = maxima(
        jnp.abs(expected - row_sums),
        jnp.maximum(jnp.abs(row_sums), jnp.abs(at_uneven)),
        -jnp.minimum(row_sums, at_uneven),
        ~jnp.isfinite(outputs).all(axis=0),
        at_zero != 0,
    )
    defect = jnp.where(error > 0, error / size, 0)
    # An output that should be zero may be slightly negative, as after a Fourier transform.
    negative = minus_least > float(jnp.finfo(like.dtype).eps) ** 0.75 * size
    return Findings(row_sums, ~infinite, ~negative, ~offset & (defect <= _MAX_DEFECT), defect)


def _uneven(n: int, dtype: np.dtype) -> Vector:
    """Pseudorandom components of very different sizes. In each row one term then outweighs the
    others, so a negative term is likely to show in some row."""
    bits = (node_numbers(n) + 1).astype(jnp.uint32) * np.uint32(2654435761)
    bits = (bits ^ (bits >> 15)) * np.uint32(2246822519)
    # The first two are fixed, so that even the smallest vector has large components.
    share = jnp.where(node_numbers(n) < 2, node_numbers(n) / 8, bits.astype(dtype) / 2.0**32)
    return jnp.exp2(-_SPREAD_EXPONENT * share.astype(dtype) ** 2)

"""Anderson acceleration of power sweeps, applied to y = log x.

A plain sweep is y ← y + f(y). The accelerated one subtracts the combination of recent steps that,
to first order, leaves the least f. As in Tang, Xu, He, Saad and Xi ("Anderson acceleration with
truncated Gram–Schmidt", 2024), the changes of f are kept orthonormal, so no system is solved.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._runtime.reductions import greatest, sums
from .graph import node_numbers
from .types import Count, Mask, Vector

_DEPTH = 4  # the number of past sweeps that are kept. Keeping more saves hardly any sweeps.
# Orthogonalising mixes all earlier changes into each new one, even those from far away, where the
# iteration is not linear. So the history is begun again after this many sweeps.
_RESTART = 32
# A change is dropped if less than this share of its norm is left after orthogonalising.
_LEAST_NEW_SHARE = 0.1


class Anderson(NamedTuple):
    """The recent history of the iteration."""

    changes: Float[Array, "depth n"]  # orthonormal combinations of the changes of f in one sweep
    responses: Float[Array, "depth n"]  # the same combinations of the changes of y + f
    last_f: Vector
    last_correction: Vector

    @staticmethod
    def start(like: Vector) -> "Anderson":
        history, zeros = jnp.zeros((_DEPTH, len(like)), like.dtype), jnp.zeros_like(like)
        return Anderson(history, history, zeros, zeros)

    def accelerate(self, growth: Vector, nodes: Mask, count: Count) -> tuple[Vector, "Anderson"]:
        """Return factors to use in place of the `growth` of sweep `count`, and the new history.

        Only the given `nodes` take part. The greatest growth must be 1, which keeps the logarithms
        near zero. The rounding error of their mean would otherwise stall the sweeps.
        """
        logs = jnp.log(jnp.where(nodes, growth, 1))
        total, size = sums(logs, nodes.astype(logs.dtype))
        f = jnp.where(nodes, logs - total / size, 0)  # since the scale of x is arbitrary

        # The history is a circular buffer, in which the newest row replaces the oldest.
        places, newest = node_numbers(_DEPTH), lax.rem(count, np.int32(_DEPTH))
        in_use = places <= lax.rem(count, np.int32(_RESTART))
        whole = jnp.where(count > 1, f - self.last_f, 0)  # the first sweep has no change of f
        overlaps = jnp.where(in_use & (places != newest), _dot(self.changes, whole), 0)
        change = whole - _dot(overlaps, self.changes)
        # The last step was last_f - last_correction, so y + f has changed by f - last_correction.
        response = f - self.last_correction - _dot(overlaps, self.responses)
        before, after = sums(whole**2, change**2)
        scale = jnp.where(after > _LEAST_NEW_SHARE**2 * before, lax.rsqrt(after), 0)
        changes, responses = (
            lax.dynamic_update_index_in_dim(rows, scale * row, newest, 0)
            for rows, row in ((self.changes, change), (self.responses, response))
        )

        correction = _dot(jnp.where(in_use, _dot(changes, f), 0), responses)
        # A long extrapolation does harm, so no component's correction may exceed 1.
        correction /= jnp.maximum(greatest(jnp.abs(correction)), 1)
        return jnp.exp(f - correction), Anderson(changes, responses, f, correction)


def _dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")

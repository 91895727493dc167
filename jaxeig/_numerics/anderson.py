"""Anderson acceleration (Walker and Ni, 2011) of power sweeps, applied to log x."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._runtime.control import anywhere
from .._runtime.reductions import greatest
from .graph import node_numbers
from .matrices import identity, solve
from .types import Count, Flag, Mask, Vector


class AccelerationParameters(NamedTuple):
    """The tuning constants of the acceleration."""

    # Acceleration begins after a sweep that leaves more than this fraction of the spread of the
    # ratios. Sweeps that converge faster than that are not worth accelerating.
    slow_rate: float = 0.4
    # The number of past sweeps that are kept. Keeping more does not save any further sweeps.
    depth: int = 6
    # The Gram matrix's diagonal is increased by this many machine epsilons, relative to itself.
    # That keeps the weights finite once the differences are mostly rounding error.
    ridge_in_eps: int = 256


ACCELERATION = AccelerationParameters()


class Anderson(NamedTuple):
    """The recent history of a fixed-point iteration y ← y + f(y)."""

    differences: Float[Array, "depth n"]  # the differences between successive values of f
    corrections: Float[Array, "depth n"]  # the same for y + f
    gram: Float[Array, "depth depth"]  # the inner products of the `differences`
    last_f: Vector
    step: Vector  # the last change of y
    sweeps: Count  # the number of sweeps since the acceleration began

    @staticmethod
    def start(like: Vector) -> "Anderson":
        depth = ACCELERATION.depth
        past, zero = jnp.zeros((depth, len(like)), like.dtype), jnp.zeros_like(like)
        return Anderson(past, past, jnp.zeros((depth, depth), like.dtype), zero, zero, jnp.int32(0))

    def accelerate(self, growth: Vector, nodes: Mask, slow: Flag) -> tuple[Vector, "Anderson"]:
        """Return accelerated factors in place of a sweep's `growth` factors, and the new history.

        Only the given `nodes` take part. `growth` is returned unchanged until the first time that
        the plain sweeps are `slow`, and from then on every sweep is accelerated.
        """
        active = slow | (self.sweeps > 0)

        def accelerated() -> tuple[Vector, Anderson]:
            # Dividing first keeps the logarithms near zero. The rounding error of their mean would
            # otherwise grow with the number of nodes, and stall the sweeps short of the tolerance.
            logs = jnp.log(jnp.where(nodes, growth / greatest(jnp.where(nodes, growth, 0)), 1))
            # The scale of the vector is arbitrary, so the mean of the logarithms is removed. One
            # product gives both their sum and the number of nodes.
            stacked = jnp.stack([logs, nodes.astype(logs.dtype)])
            total, count = jnp.matmul(stacked, stacked[1], precision="highest")
            state = self._update(jnp.where(nodes, logs - total / count, 0))
            state = state._replace(sweeps=jnp.where(active, state.sweeps, 0))
            return jnp.where(active, jnp.exp(state.step), growth), state

        return lax.cond(anywhere(active), accelerated, lambda: (growth, self))

    def _update(self, f: Vector) -> "Anderson":
        """Record f at the point that the last `step` led to, and choose the next step."""
        depth, info = ACCELERATION.depth, jnp.finfo(f.dtype)
        difference = jnp.where(self.sweeps > 0, f - self.last_f, 0)
        # The history is a circular buffer, in which the newest row replaces the oldest.
        oldest = (node_numbers(depth) == self.sweeps % depth)[:, None]
        differences = jnp.where(oldest, difference[None], self.differences)
        corrections = jnp.where(oldest, (self.step + difference)[None], self.corrections)

        # The weights minimise |f - weights @ differences|, and come from the normal equations.
        products = jnp.matmul(differences, difference, precision="highest")
        gram = jnp.where(oldest, products[None], jnp.where(oldest.T, products[:, None], self.gram))
        ridge = ACCELERATION.ridge_in_eps * float(info.eps) * gram + float(info.tiny) ** 0.9
        regularised = gram + jnp.where(identity(depth, bool), ridge, 0)
        weights = solve(regularised, jnp.matmul(differences, f, precision="highest")[:, None])[:, 0]
        change = jnp.matmul(weights, corrections, precision="highest")
        # Far from convergence the iteration is not linear, and a long extrapolation does harm. The
        # plain step is taken if any component's change exceeds 1 or is NaN.
        trusted = ~greatest(~(jnp.abs(change) <= 1))
        step = jnp.where(trusted, f - change, f)
        return Anderson(differences, corrections, gram, f, step, self.sweeps + 1)

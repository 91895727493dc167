"""Anderson acceleration of power sweeps (Walker and Ni, 2011), in increments of logarithms."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .control import anywhere
from .graph import Mask

Vector = Float[Array, " n"]

_DEPTH = 6  # past sweeps that are kept. More of them save no further sweeps
_RIDGE = 256  # in eps, which keeps the weights finite once the differences are mostly rounding
_LAGGING = 0.4  # plain sweeps that leave less of the misfit than this are not worth accelerating


class Anderson(NamedTuple):
    """The recent past of an iteration y ← y + f(y)."""

    differences: Float[Array, "depth n"]  # of successive f
    corrections: Float[Array, "depth n"]  # of successive y + f
    gram: Float[Array, "depth depth"]  # of the differences
    last: Vector  # f
    step: Vector  # the change of y to make next
    trips: Int[Array, ""]  # since the acceleration began
    misfit: Float[Array, ""]  # the last one

    @staticmethod
    def start(like: Vector) -> "Anderson":
        past, gram = (jnp.zeros((_DEPTH, k), like.dtype) for k in (len(like), _DEPTH))
        return Anderson(past, past, gram, past[0], past[0], jnp.int32(0), jnp.inf + gram[0, 0])

    def improve(
        self, growth: Vector, nodes: Mask, misfit: Float[Array, ""]
    ) -> tuple[Vector, "Anderson"]:
        """Better factors to multiply the vector by than a sweep's `growth`, on these nodes."""
        lagging: Bool[Array, ""] = (self.trips > 0) | (misfit > _LAGGING * self.misfit)

        def accelerated() -> tuple[Vector, Anderson]:
            logs = jnp.log(jnp.where(nodes, growth / growth.max(), 1))
            mean = logs.sum() / nodes.sum().astype(logs.dtype)
            state = self._update(jnp.where(nodes, logs - mean, 0))
            state = state._replace(trips=jnp.where(lagging, state.trips, 0))
            return jnp.where(nodes & lagging, jnp.exp(state.step), growth), state

        growth, state = lax.cond(anywhere(lagging), accelerated, lambda: (growth, self))
        return growth, state._replace(misfit=misfit)

    def _update(self, f: Vector) -> "Anderson":
        """Take in f at the point that the last `step` led to, and choose the next step."""
        difference = jnp.where(self.trips > 0, f - self.last, 0)
        slot = self.trips % _DEPTH
        differences = self.differences.at[slot].set(difference)
        corrections = self.corrections.at[slot].set(self.step + difference)

        products = jnp.matmul(differences, difference, precision="highest")
        gram = self.gram.at[slot].set(products).at[:, slot].set(products)
        info = jnp.finfo(f.dtype)
        ridge = jnp.diag(_RIDGE * float(info.eps) * jnp.diagonal(gram) + float(info.tiny) ** 0.9)
        weights = jnp.linalg.solve(gram + ridge, jnp.matmul(differences, f, precision="highest"))
        step = f - jnp.matmul(weights, corrections, precision="highest")
        # Far from the limit the iteration is not linear, and a long extrapolation does harm.
        trusted = jnp.abs(step - f).max() <= 1
        step = jnp.where(trusted, step, f)
        return Anderson(differences, corrections, gram, f, step, self.trips + 1, self.misfit)

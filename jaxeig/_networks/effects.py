"""What an amount u spent on a node does to its row.

At a positive vector with ratios r, row i keeps the eigenvalue at or below a level λ when its
violation `log r_i - allowance_i(u_i, λ)` is at most 0. Each violation is convex in log x, u and λ
together, which is why the optimum is global.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._tensors.base import Vector

Scalar = Float[Array, ""]


class Response(NamedTuple):
    amounts: Vector
    allowance: Vector  # the greatest log r that these amounts bring within the level
    mass: Vector  # the slope of the allowance in the level


class AbstractEffect(eqx.Module):
    diagonal: Vector
    cost: Vector
    cap: Vector

    @abc.abstractmethod
    def adjustment(self, amounts: Vector, level: Scalar) -> tuple[Vector, Vector]:
        """Each row's scale and shift. An infinite amount leaves a row that is below `level`."""

    @abc.abstractmethod
    def respond(
        self, log_ratio: Vector, level: Scalar, flux: Vector, sharpness: Scalar
    ) -> Response:
        """The amounts that minimise `cost u + flux exp(sharpness violation) / sharpness`."""

    @abc.abstractmethod
    def against(self, level: Scalar, flux: Vector, hint: Response) -> tuple[Response, Vector]:
        """The amounts that minimise `cost u + flux violation`, once the flux is scaled down.

        The second result is the largest scaling that each node allows.
        """

    @abc.abstractmethod
    def alone(self, level: Scalar) -> Vector:
        """The amounts that bring nodes without coupling down to the level."""

    @abc.abstractmethod
    def full_flux(self, ratio: Vector) -> Vector:
        """The flux at which a node is just worth spending on."""


class Recovery(AbstractEffect):
    """u comes off the diagonal."""

    def adjustment(self, amounts: Vector, level: Scalar) -> tuple[Vector, Vector]:
        finite = jnp.isfinite(amounts)
        shift = jnp.where(finite, -amounts, level - 1 - jnp.abs(level))
        return finite.astype(shift.dtype), shift

    def _at(self, excess: Vector, level: Scalar) -> Response:
        room = level - self.diagonal
        excess = jnp.maximum(jnp.clip(excess, room, room + self.cap), jnp.finfo(room.dtype).tiny)
        return Response(jnp.clip(excess - room, 0, self.cap), jnp.log(excess), 1 / excess)

    def respond(
        self, log_ratio: Vector, level: Scalar, flux: Vector, sharpness: Scalar
    ) -> Response:
        return self._at(
            jnp.exp(log_ratio + (jnp.log(flux / self.cost) - log_ratio) / (sharpness + 1)), level
        )

    def against(self, level: Scalar, flux: Vector, hint: Response) -> tuple[Response, Vector]:
        return self._at(flux / self.cost, level), jnp.ones_like(flux)

    def alone(self, level: Scalar) -> Vector:
        return jnp.clip(self.diagonal - level, 0, self.cap)

    def full_flux(self, ratio: Vector) -> Vector:
        return self.cost * ratio


class Protection(AbstractEffect):
    """The row's coupling is multiplied by exp(-u)."""

    def adjustment(self, amounts: Vector, level: Scalar) -> tuple[Vector, Vector]:
        return jnp.exp(-amounts), -jnp.expm1(-amounts) * self.diagonal

    def _room(self, level: Scalar) -> Vector:
        return jnp.maximum(level - self.diagonal, jnp.finfo(level.dtype).tiny)

    def _at(self, amounts: Vector, level: Scalar) -> Response:
        return Response(amounts, amounts + jnp.log(self._room(level)), 1 / self._room(level))

    def respond(
        self, log_ratio: Vector, level: Scalar, flux: Vector, sharpness: Scalar
    ) -> Response:
        wanted = log_ratio - jnp.log(self._room(level)) + jnp.log(flux / self.cost) / sharpness
        return self._at(jnp.clip(wanted, 0, self.cap), level)

    def against(self, level: Scalar, flux: Vector, hint: Response) -> tuple[Response, Vector]:
        # This is linear in u, so flux above the cost is allowed only at a node that is at its cap.
        capped = (hint.amounts >= self.cap) & (flux > self.cost)
        shrink = jnp.where(capped | (flux <= self.cost), 1, self.cost / flux)
        return self._at(jnp.where(capped, self.cap, 0), level), shrink

    def alone(self, level: Scalar) -> Vector:
        return jnp.zeros_like(self.cost)

    def full_flux(self, ratio: Vector) -> Vector:
        return self.cost


EFFECTS: dict[str, type[AbstractEffect]] = {"recovery": Recovery, "protection": Protection}

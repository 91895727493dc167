"""The iterate of the interior-point method: a slack and a multiplier for each inequality.

On the central path every slack times its multiplier is the barrier μ, except that a row's room t
has `t w = μ + φ`. The multipliers are the eigenvalue's own derivatives: w in a diagonal entry, and
the flux φ in the logarithm of a row's coupling.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.wide import Wide
from ..._tensors.base import Vector
from .programme import Programme
from .request import Amounts, Scalar

Flat = Float[Array, " pairs"]

_FIRST_SHARE = 0.9  # of the budget, spread evenly at the start
_LEAST_START = 1e-3  # of the cheapest amount or of the room, beside its natural size


class Pairs(NamedTuple):
    """One number for each inequality. The comments name the slack, and then the multiplier."""

    row: Vector  # log t + p - log R, and the flux φ
    room: Vector  # t, and the weight w
    low: Amounts  # the amount, and how far it is from paying for itself
    high: Amounts  # the rest of its cap, and the gain from raising that
    side: Scalar  # the rest of the budget or of the target, and the price of that

    def flat(self) -> Flat:
        return jnp.concatenate([*self[:-1], self.side[None]])

    @staticmethod
    def of(flat: Flat, n: int) -> "Pairs":
        count = (len(flat) - 1) // 2 - n
        row, room, low, high, side = jnp.split(flat, np.cumsum([n, n, count, count]))
        return Pairs(row, room, low, high, side[0])


class Variables(NamedTuple):
    """The unknowns of Newton's method, or the Lagrangian's gradient in them."""

    log_x: Vector
    amounts: Amounts
    level: Scalar
    room: Vector
    flux: Vector
    weight: Vector
    price: Scalar  # the side's multiplier


class Point(NamedTuple):
    """An inequality that is not in use has a slack of 1 and a multiplier of 0."""

    x: Wide
    level: Scalar
    flat_slacks: Flat
    flat_multipliers: Flat
    coupling: Wide  # at x and the amounts

    @property
    def slacks(self) -> Pairs:
        return Pairs.of(self.flat_slacks, len(self.x.mantissa))

    @property
    def multipliers(self) -> Pairs:
        return Pairs.of(self.flat_multipliers, len(self.x.mantissa))

    def amounts(self, programme: Programme) -> Amounts:
        return jnp.where(programme.free, self.slacks.low, 0)

    def prices(self, programme: Programme) -> tuple[Scalar, Scalar]:
        """The multipliers of the level and of the spending. The objective's is 1."""
        side = self.multipliers.side
        one = jnp.ones_like(side)
        return (one, side) if programme.layout.by_budget else (side, one)

    def complementarity(self) -> Scalar:
        """The sum of the barriers that the pairs stand for, which is about the gap."""
        products = Pairs.of(self.flat_slacks * self.flat_multipliers, len(self.x.mantissa))
        return products._replace(room=(products.room - self.multipliers.row).clip(0)).flat().sum()

    def error(self, programme: Programme, imbalance: Vector) -> Scalar:
        """How far the point is from the optimum's conditions, in the objective's units."""
        slacks, multipliers = self.slacks, self.multipliers
        short = (multipliers.row - slacks.room * multipliers.room).clip(0)
        rows = multipliers.row * jnp.abs(self.row_residuals(programme))
        return self.complementarity() + (jnp.abs(imbalance) + rows + short).sum()

    def row_residuals(self, programme: Programme) -> Vector:
        slacks, protection = self.slacks, programme.layout.split(self.amounts(programme)).protection
        rows = programme.log_ratios(self.x, self.coupling) - protection - jnp.log(slacks.room)
        return jnp.where(programme.frame.coupled, rows + slacks.row, 0)


def in_use(programme: Programme) -> Pairs:
    frame, free = programme.frame, programme.free
    capped = free & jnp.isfinite(programme.ceiling)
    return Pairs(frame.coupled, frame.present, free, capped, jnp.array(True))


def cold_start(programme: Programme) -> Point:
    """Even spending at a vector of ones, with the level well above every row, and centred."""
    layout, frame, diagonal = programme.layout, programme.frame, programme.diagonal
    used, x = in_use(programme), Wide.of(jnp.ones_like(diagonal))
    count = used.low.sum().clip(1).astype(diagonal.dtype)
    size, one = jnp.maximum(jnp.ptp(diagonal), 1), jnp.ones_like(count)
    if layout.by_budget:
        cost = jnp.where(used.low, programme.cost, jnp.inf)
        cheapest = (cost * layout.join(size, one, one)).min(initial=jnp.inf)
        budget = jnp.maximum(_FIRST_SHARE * programme.goal, _LEAST_START * cheapest)
        amounts = jnp.where(used.low, budget / count, 0) / cost
    else:  # the row sums are below twice the unit
        amounts = layout.join(jnp.maximum(size, diagonal.max() + 2 - programme.goal), one, one)
    deepest = -np.log(jnp.finfo(one.dtype).tiny).item() / 4
    amounts = jnp.minimum(amounts, layout.join(one * jnp.inf, one * deepest, one * deepest))
    amounts = jnp.minimum(amounts, programme.ceiling / 2)

    coupling, parts = programme.coupling(x, amounts), layout.split(amounts)
    logs = programme.log_ratios(x, coupling) - parts.protection
    ratios = jnp.where(frame.coupled, jnp.exp(logs), 0)
    rows = ratios + diagonal - parts.recovery
    top = jnp.where(frame.present, rows, -jnp.inf).max()
    spans = [ratios, top - rows, parts.recovery, _LEAST_START * jnp.abs(diagonal)]
    span = jnp.where(frame.present, jnp.stack(spans), 0).max()
    span = span if layout.by_budget else jnp.maximum(span, jnp.abs(top - programme.goal))
    level = top + jnp.where(span > 0, span, 1)

    room = jnp.where(frame.present, level - diagonal + parts.recovery, 1)
    row = jnp.where(frame.coupled, jnp.log(room) - logs, 1)
    shares = jnp.where(frame.coupled, 1 + 1 / row, 1)
    barrier = 1 / jnp.where(frame.present, shares / room, 0).sum()  # so that the weights sum to 1
    spent = programme.spent(amounts)
    side = jnp.where(spent > 0, spent, 1) / (2 * count) if layout.by_budget else barrier
    slacks = Pairs(row, room, amounts, programme.ceiling - amounts, side).flat()
    slacks = jnp.where(used.flat(), slacks, 1)
    multipliers = Pairs.of(jnp.where(used.flat(), barrier / slacks, 0), len(room))
    multipliers = multipliers._replace(room=multipliers.room * shares)
    return Point(x, level, slacks, multipliers.flat(), coupling)

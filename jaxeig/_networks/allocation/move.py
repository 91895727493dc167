"""Taking a Newton step.

The usual rule stops the whole step where the first slack or multiplier would reach zero. In a large
network some node is always about to, so here the step goes further, and a pair that it takes too
near zero or past it is put back on the central path, at the same difference of its two relative
changes. The residual that this leaves is local, and the next step removes it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .newton import cap_residuals
from .point import Flat, Pairs, Point, Variables, in_use
from .programme import Programme
from .request import Scalar

_SHORTER = 0.6  # what is kept of a step that is too long
_MOST_TRIES = 30


class Daring(NamedTuple):
    reach: Scalar  # how many times its own size a slack or a multiplier may be sent down
    least_product: Scalar  # the share of its aim below which a pair is put back
    most_bend: Scalar  # how far the logarithm of a row may stray from its linear model


class Moved(NamedTuple):
    point: Point
    length: Scalar
    accepted: Bool[Array, ""]
    tries: Int[Array, ""]


def move(
    programme: Programme,
    point: Point,
    step: Variables,
    barrier: Scalar,
    daring: Daring,
    needed: Array,
) -> Moved:
    multipliers, n = point.multipliers, len(step.flux)
    used = in_use(programme).flat()
    divisors = jnp.where(used, point.flat_multipliers, 1)
    products = point.flat_slacks * divisors
    down, up = _relative_changes(programme, point, step, barrier / products - 1, divisors)
    down, up = jnp.where(used, down, 0), jnp.where(used, up, 0)
    before = point.row_residuals(programme)

    def attempt(last: Moved) -> Moved:
        length = last.length * _SHORTER
        aim = 1 - length + length * barrier / products
        slack, multiplier = length * down, length * up
        flux = multipliers.row * _factors(slack[:n], multiplier[:n], aim[:n], daring)[1]
        aim = aim.at[n : 2 * n].add(length * flux / products[n : 2 * n])
        by_slack, by_multiplier = _factors(slack, multiplier, aim, daring)
        moved = point._replace(
            x=point.x.times_exp(length * step.log_x),
            level=point.level + length * step.level,
            flat_slacks=jnp.where(used, point.flat_slacks * by_slack, 1),
            flat_multipliers=jnp.where(used, point.flat_multipliers * by_multiplier, 0),
        )
        moved = moved._replace(coupling=programme.coupling(moved.x, moved.amounts(programme)))
        bend = moved.row_residuals(programme) - (1 - length) * before
        positive = moved.flat_slacks * moved.flat_multipliers
        sound = jnp.where(used, (positive > 0) & (positive < jnp.inf), True).all()
        return Moved(
            moved, length, sound & (jnp.abs(bend) <= daring.most_bend).all(), last.tries + 1
        )

    longest = daring.reach / jnp.maximum(-jnp.minimum(down, up).min(), daring.reach)
    start = Moved(point, longest / _SHORTER, jnp.array(False), jnp.int32(0))
    return lax.while_loop(lambda m: needed & ~m.accepted & (m.tries < _MOST_TRIES), attempt, start)


def _relative_changes(
    programme: Programme, point: Point, step: Variables, total: Flat, divisors: Flat
) -> tuple[Flat, Flat]:
    """Of the slacks and the multipliers. The step has one of each pair, and `total` their sum."""
    n = len(step.flux)
    slacks, multipliers, sums = point.slacks, Pairs.of(divisors, n), Pairs.of(total, n)
    flux, price = step.flux / multipliers.row, step.price / multipliers.side
    low = step.amounts / slacks.low
    high = -(step.amounts + cap_residuals(programme, point)) / slacks.high
    down = Pairs(sums.row - flux, step.room / slacks.room, low, high, sums.side - price)
    up = Pairs(flux, step.weight / multipliers.room, sums.low - low, sums.high - high, price)
    return down.flat(), up.flat()


def _factors(down: Array, up: Array, aim: Array, daring: Daring) -> tuple[Array, Array]:
    """For a slack and its multiplier, such that their product is not far below `aim`."""
    difference = down - up
    greater = (jnp.sqrt(difference**2 + 4 * aim) + jnp.abs(difference)) / 2
    put_back = jnp.where(difference > 0, greater, aim / greater)
    inside = (down > -1) & ((1 + down) * (1 + up) > daring.least_product * aim)
    return jnp.where(inside, 1 + down, put_back), jnp.where(inside, 1 + up, aim / put_back)

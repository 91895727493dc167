"""Newton's equations for the saddle point of the Lagrangian

    M λ + π cost·u + Σ φ (log R - p - log t) + Σ w (t - λ + d - r) + barriers,

where one of M and π is 1, and the other is the side's multiplier. The amounts, t and w each meet
one node or one link, and are eliminated. That leaves two unknowns a node, Δ log x and
ψ = Δ log φ - Δ log R, and a border of Δλ and the side's multiplier.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._linear.base import shift_for
from ..._linear.saddle import Halves, Saddle, SaddleSolver
from ..._tensors.base import Vector
from .curvature import Curvature
from .point import Point, Variables, in_use
from .programme import Programme
from .request import Scalar

Border = Float[Array, "2"]

_DAMPING = 4  # in shifts, which fixes the scale of x on each block


def residual(
    programme: Programme, point: Point, curvature: Curvature, barrier: Scalar, goal: Scalar
) -> Variables:
    """The gradient of the Lagrangian."""
    slacks, multipliers, used = point.slacks, point.multipliers, in_use(programme)
    amounts, (mass, price) = point.amounts(programme), point.prices(programme)
    flux, recovery = multipliers.row, programme.layout.split(amounts).recovery
    from_cap = (barrier + multipliers.high * cap_residuals(programme, point)) / slacks.high
    by_amounts = price * programme.cost - curvature.benefits() - barrier / slacks.low
    rows = point.row_residuals(programme) - slacks.row + barrier / jnp.where(used.row, flux, 1)
    bounded = programme.spent(amounts) if programme.layout.by_budget else point.level
    return Variables(
        log_x=curvature.imbalance,
        amounts=jnp.where(used.low, by_amounts + jnp.where(used.high, from_cap, 0), 0),
        level=mass - multipliers.room.sum(),
        room=jnp.where(used.room, multipliers.room - (flux + barrier) / slacks.room, 0),
        flux=jnp.where(used.row, rows, 0),
        weight=jnp.where(used.room, slacks.room - (point.level - programme.diagonal + recovery), 0),
        price=bounded - goal + barrier / multipliers.side,
    )


def cap_residuals(programme: Programme, point: Point) -> Array:
    slacks = point.slacks
    return jnp.where(in_use(programme).high, slacks.low + slacks.high - programme.ceiling, 0)


class _Eliminated(NamedTuple):
    rows: Vector  # what is left of their equations
    border: Border  # and of the border's, but for the links' part
    step: Variables  # but for x and the links


class NewtonSystem:
    """The Hessian of the Lagrangian at a point."""

    def __init__(self, programme: Programme, point: Point, curvature: Curvature) -> None:
        self._programme, self._point, self._curvature = programme, point, curvature
        slacks, multipliers, free = point.slacks, point.multipliers, programme.free
        stiffness = multipliers.low / slacks.low + multipliers.high / slacks.high
        compliance = jnp.where(free, 1 / jnp.where(free, stiffness, 1), 0)
        self._recovery, self._protection, links = programme.layout.split(compliance)
        self._links = None if links is None else links / (1 + links * curvature.link_flux)
        self._flux = jnp.where(programme.frame.coupled, multipliers.row, 1)
        self._divisor = slacks.room + multipliers.room * self._recovery
        # How far a row gives way for a relative change of its flux, without and with protection.
        self._give = slacks.row + self._flux * self._recovery / self._divisor / slacks.room
        self._whole_give = self._give + self._flux * self._protection

    def _eliminate(self, bent: Vector, psi: Vector, border: Border, rhs: Variables) -> _Eliminated:
        """Given ψ and the change of flux that it implies, solve every equation of a single node."""
        programme, point, flux, layout = (
            self._programme,
            self._point,
            self._flux,
            self._programme.layout,
        )
        room, weight, (level, price) = point.slacks.room, point.multipliers.room, border
        push = layout.split(
            rhs.amounts + programme.cost * price if layout.by_budget else rhs.amounts
        )
        lift = level - rhs.weight - self._recovery * push.recovery
        unpaired = -room * rhs.room
        row = bent / flux - psi + rhs.flux
        row -= (lift + self._recovery * unpaired / room) / self._divisor
        # The row's equation gives the change of flux too, and is trusted as far as it gives way.
        misfit = flux * (row + self._protection * push.protection) - self._whole_give * bent
        misfit = jnp.where(programme.frame.coupled, misfit / (1 + self._whole_give), psi)
        d_flux = jnp.where(programme.frame.coupled, bent + misfit, 0)
        d_weight = (unpaired + d_flux - weight * lift) / self._divisor
        d_room = (room * lift + self._recovery * (unpaired + d_flux)) / self._divisor
        d_protection = (bent + flux * row - (1 + self._give) * push.protection) * (
            self._protection / (1 + self._whole_give)
        )
        d_recovery = jnp.where(self._recovery > 0, d_room - level + rhs.weight, 0)
        d_amounts = layout.join(d_recovery, d_protection, jnp.zeros_like(level))
        bounded = programme.spent(d_amounts) if layout.by_budget else level
        side = bounded - point.slacks.side / point.multipliers.side * price + rhs.price
        mass = rhs.level - d_weight.sum() + (0 if layout.by_budget else price)
        step = Variables(0 * psi, d_amounts, level, d_room, d_flux, d_weight, price)
        return _Eliminated(misfit, jnp.stack([mass, side]), step)

    def _forced(self, border: Border, rhs: Variables, bent: Halves, psi: Vector) -> tuple:
        """The equations' residuals, from the Hessian's product with the nodes' unknowns."""
        layout, spent = self._programme.layout, 0
        if self._links is not None:
            cost, push = (layout.split(a).links for a in (self._programme.cost, rhs.amounts))
            push = self._links * (push + cost * border[1] if layout.by_budget else push)
            bent += self._curvature.from_links(push)
            spent = (cost * push).sum() if layout.by_budget else 0
        found = self._eliminate(bent[1], psi, border, rhs)
        return jnp.stack([bent[0] + rhs.log_x, found.rows]), found.border.at[1].add(-spent), found

    def solve(
        self, rhs: Variables, solver: SaddleSolver, rtol: Scalar | float, needed: Array
    ) -> tuple[Variables, SaddleSolver, Bool[Array, ""]]:
        """The step that cancels the gradient `rhs`."""
        programme, point, curvature = self._programme, self._point, self._curvature
        layout, coupled, zero = programme.layout, programme.frame.coupled, 0 * curvature.gradient
        product = functools.partial(curvature.product, self._links)
        units, none = jnp.eye(3, 2, dtype=zero.dtype), jax.tree.map(jnp.zeros_like, rhs)
        sides = jax.tree.map(lambda a, b: jnp.stack([a, a, b]), none, rhs)
        nodes, border, _ = jax.vmap(self._forced, (0, 0, None, None))(units, sides, zero, zero[0])

        pullback = jax.linear_transpose(
            lambda at: self._eliminate(at[0], at[1], units[2], none).border, zero
        )
        by_bent, by_psi = jax.vmap(lambda unit: pullback(unit)[0], out_axes=1)(units[:2])
        rows = jax.vmap(lambda a: product(jnp.stack([zero[0], a])))(by_bent).at[:, 1].add(by_psi)
        if self._links is not None and layout.by_budget:
            cost = layout.split(programme.cost).links
            rows = rows.at[1].add(curvature.from_links(self._links * cost))

        degree, give = programme.tensor.order - 1, self._whole_give
        through = degree * (2 * degree * self._flux + jnp.abs(curvature.imbalance))
        shift = jnp.stack([_DAMPING * shift_for(zero.dtype) * through, -self._flux / (1 + give)])
        # The border's residuals are sums over the nodes, and are weighed as one node's flux.
        weights = jnp.stack(
            [(point.slacks.room * point.multipliers.room).sum(), point.multipliers.side]
        )
        weights = weights.at[0].divide(point.multipliers.room.sum()) * len(give) ** -0.5
        matrix = Saddle(
            product=product,
            entries=lambda: curvature.entries(self._links),
            diagonal_blocks=lambda: curvature.diagonal_blocks(self._links),
            scale=jnp.stack([jnp.ones_like(give), (1 - give) / (1 + give)]),
            shift=jnp.where(coupled, shift, 1),
            columns=nodes[:2],
            rows=weights[:, None, None] * rows,
            corner=weights[:, None] * border[:2].T,
        )
        (change, border), solver, solved = solver.solve(
            matrix, (-nodes[2], -weights * border[2]), rtol, needed
        )

        step = self._forced(border, rhs, product(change), change[1])[2].step
        if self._links is not None:
            push = rhs.amounts + programme.cost * step.price if layout.by_budget else rhs.amounts
            links = self._links * (curvature.to_links(change) - layout.split(push).links)
            step = step._replace(amounts=layout.join(*layout.split(step.amounts)[:2], links))
        return step._replace(log_x=change[0]), solver, solved

"""Implicit derivatives of an allocation. Nothing here differentiates through the search.

The optimum changes as the Lagrangian does at fixed variables, which takes no solve. The variables
change so that its gradient stays zero, which takes one solve with Newton's matrix. Each barrier is
replaced by a spring of its own stiffness: a binding inequality is then rigid and a slack one is not
felt, while one that is weakly active shares the change between its two sides.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from ..._derivatives.implicit import Options, implicit_pair, unless_stalled
from ..._numerics.control import constant, constant_if, select
from ..._numerics.programs import stage
from ..._numerics.sharding import unchecked
from ..._solution import BAD_INPUT
from .bounds import at_cap, least_price, within_budget
from .curvature import Curvature
from .newton import NewtonSystem
from .point import Point, Variables
from .programme import Programme
from .request import Amounts, Request, Scalar
from .search import Found
from .solve import Outputs, Solved


class _Optimum(NamedTuple):
    """The search's last point, with the price and the caps' gains read off its benefits."""

    at: Variables
    gains: Amounts
    pressed: Bool[Array, " amounts"]  # against a cap of zero


def _optimum(programme: Programme, point: Point) -> _Optimum:
    benefits, capped = Curvature(programme, point).benefits(), at_cap(programme, point)
    side, price = point.multipliers.side, point.prices(programme)[1]
    if programme.layout.by_budget:  # on a budget of zero any higher price would do as well
        side = price = least_price(programme, benefits, capped)
    gains = jnp.where(capped, benefits - price * programme.cost, 0).clip(0)
    slacks, multipliers = point.slacks, point.multipliers
    at = Variables(
        0 * slacks.room, point.amounts(programme), point.level, slacks.room, *multipliers[:2], side
    )
    return _Optimum(at, gains, (gains > 0) & ~programme.free)


@stage
def marginal(request: Request, solved: Solved) -> Scalar:
    """The derivative of the optimum in the goal."""
    programme, found = _programme(request, solved), solved.found
    price, rate = _optimum(programme, found.point).at.price, programme.unit / solved.frame.money
    if request.layout.by_budget:
        return -price * rate
    return jnp.where(found.bounds.upper > 0, -price / rate, 0)


def _programme(request: Request, solved: Solved) -> Programme:
    return Programme.of(request, request.tensor.diagonal(), solved.frame)


def _lagrangian(request: Request, solved: Solved, optimum: _Optimum, at: Variables) -> Scalar:
    """Up to terms that are linear in the variables alone."""
    programme, point, rest = _programme(request, solved), solved.found.point, optimum.at
    slacks, multipliers, coupled = point.slacks, point.multipliers, solved.frame.coupled
    caps = jnp.where(jnp.isfinite(programme.ceiling), programme.ceiling, 0)
    amounts = jnp.where(programme.free, at.amounts, jnp.where(optimum.pressed, caps, 0))
    recovery, protection, links = programme.layout.split(amounts)
    ratios = programme.moved_ratios(point.x, point.coupling.exponent, at.log_x, links)
    total = jnp.where(coupled, at.flux * (jnp.log(ratios / at.room) - protection), 0).sum()
    total += (at.weight * (at.room - at.level + programme.diagonal - recovery)).sum()
    spent = programme.spent(amounts)
    objective, bounded = (at.level, spent) if programme.layout.by_budget else (spent, at.level)
    total += objective + at.price * (bounded - programme.goal)

    moved = jax.tree.map(jnp.subtract, at, rest)
    raised = jnp.where(programme.free, caps - lax.stop_gradient(caps), 0)
    springs = (
        (multipliers.low / slacks.low, moved.amounts),
        (multipliers.high / slacks.high, moved.amounts - raised),
        ((multipliers.room - multipliers.row / slacks.room) / slacks.room, moved.room),
        (-slacks.row / jnp.where(coupled, multipliers.row, 1), moved.flux),
        (-slacks.side / multipliers.side, moved.price),
    )
    total -= (optimum.gains * raised).sum()
    return total + sum((stiffness * stretch**2).sum() for stiffness, stretch in springs) / 2


@eqx.filter_custom_jvp
def _variables(request: Request, solved: Solved, optimum: _Optimum, *, throw: bool) -> Variables:
    return optimum.at


@_variables.def_jvp
@jax.default_matmul_precision("highest")
def _variables_jvp(primals: tuple, tangents: tuple, *, throw: bool) -> tuple[Variables, Variables]:
    request, solved, optimum = primals
    at, fixed = _variables(*primals, throw=throw), _programme(constant(request), solved)

    def gradient(request: Request, flat: Array) -> Array:
        return jax.grad(lambda flat: _lagrangian(request, solved, optimum, unravel(flat)))(flat)

    def solve(_: Any, rhs: Array) -> Array:
        step, converged = unchecked(_solve_once, fixed, solved.found, unravel(rhs))
        return unless_stalled(ravel_pytree(step)[0], converged, throw)

    flat, unravel = ravel_pytree(at)
    change = _tangent(lambda request: gradient(request, flat), request, tangents[0])
    hessian = jax.linearize(lambda flat: gradient(request, flat), flat)[1]
    return at, unravel(lax.custom_linear_solve(hessian, -change, solve, symmetric=True))


def _solve_once(programme: Programme, found: Found, rhs: Variables) -> tuple[Variables, Array]:
    system = NewtonSystem(programme, found.point, Curvature(programme, found.point))
    needed = jnp.stack([(leaf != 0).any() for leaf in rhs]).any()
    rtol = float(jnp.finfo(rhs.level.dtype).eps) ** 0.6
    step, _, solved = system.solve(jax.tree.map(jnp.negative, rhs), found.solver, rtol, needed)
    return select(needed, step, rhs), solved | ~needed


def _tangent(function: Any, request: Request, change: Any) -> Any:
    output, tangent = eqx.filter_jvp(function, (request,), (change,))
    return jax.tree.map(lambda leaf, d: jnp.zeros_like(leaf) if d is None else d, output, tangent)


def differentiable(request: Request, solved: Solved, throw: bool) -> Outputs:
    """The outputs as functions of the request. Bad input has a derivative of zero."""
    bad = jnp.stack([solved.result == code for code in BAD_INPUT]).any()
    outputs = _outputs(constant_if(bad, request), solved, bad, throw=throw)
    return select(bad, solved.outputs, outputs)


@eqx.filter_custom_jvp
def _outputs(request: Request, solved: Solved, bad: Array, *, throw: bool) -> Outputs:
    return solved.outputs


@_outputs.def_jvp
@jax.default_matmul_precision("highest")
def _outputs_jvp(primals: tuple, tangents: tuple, *, throw: bool) -> tuple[Outputs, Outputs]:
    (request, solved, bad), change = primals, tangents[0]
    fixed = _programme(constant(request), solved)
    optimum = unchecked(_optimum, fixed, solved.found.point)
    at = _variables(request, solved, optimum, throw=throw)
    d_optimum = _tangent(lambda r: _lagrangian(r, solved, optimum, at), request, change)
    d_optimum *= fixed.objective_unit

    best, by_budget = solved.found.bounds.amounts, request.layout.by_budget
    full = optimum.pressed | (fixed.free & (best >= fixed.ceiling))
    empty = ~fixed.free | ((best == 0) & (not by_budget or fixed.goal > 0))

    def spending(request: Request) -> tuple[Amounts, Scalar]:
        programme = _programme(request, solved)
        amounts = _variables(request, solved, optimum, throw=throw).amounts
        amounts = within_budget(programme, amounts, empty, full)
        return amounts * programme.amount_units, programme.spent(amounts) * solved.frame.money

    d_amounts, d_spent = _tangent(spending, request, change)
    outputs = _outputs(*primals, throw=throw)
    if by_budget:
        return outputs, Outputs(d_amounts, d_spent, d_optimum)

    # A target that needs no spending leaves the eigenvalue as it is. Any other sets it.
    idle = ~best.any() & ~bad
    answer = solved.answer._replace(core=solved.answer.core & idle)

    def value(request: Request) -> Scalar:
        pair = implicit_pair(request.tensor, answer, options=Options("auto", throw), vector=False)
        return jnp.where(idle, pair.value, request.goal)

    return outputs, Outputs(
        d_amounts, jnp.where(idle, 0, d_optimum), _tangent(value, request, change)
    )

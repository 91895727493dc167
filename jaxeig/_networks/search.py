"""The loop that `allocate` and `minimum_budget` share.

Each step proposes amounts, solves for their eigenvalue from a warm start, and keeps the best
feasible amounts and the best proved bound. The first two steps try the objective's openings, and
the others take a round of `balance`. They share one loop so that the solver is compiled once.
On concrete values that loop runs in Python, and each stage of a step is a program of its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._numerics.batches import unless
from .._numerics.control import select
from .._numerics.programs import is_concrete, stage
from .._numerics.wide import Wide, ldexp
from .._solution import RESULTS, Eigenpair
from .._solve import dominant_eigenpair
from .._tensors.adjusted import AdjustedTensor
from .._tensors.base import Vector
from .balance import Network, Round, balance
from .effects import Scalar
from .objectives import AbstractObjective, Candidate, Trial

_FIRST_SHARPNESS = 2.0


class Options(NamedTuple):
    rtol: float
    max_steps: int
    progress: Callable[..., None] | None


class State(NamedTuple):
    best: Candidate
    lower: Scalar  # on the optimum
    price: Scalar  # the cost of lowering the level by 1, where `lower` was found
    floor: Scalar  # the eigenvalue with every amount at its limit
    unreachable: Bool[Array, ""]
    level: Scalar
    sharpness: Scalar
    last: Round
    steps: Int[Array, ""]
    newton_steps: Int[Array, ""]
    closed: Bool[Array, ""]  # whether the gap is within the tolerance
    running: Bool[Array, ""]
    opening: Bool[Array, ""]  # whether the next step needs no round

    def gap(self) -> Scalar:
        return jnp.maximum(self.best.upper - self.lower, 0)

    def result(self) -> RESULTS:
        failure = RESULTS.where(
            self.unreachable, RESULTS.target_unreachable, RESULTS.max_steps_reached
        )
        return RESULTS.where(self.closed, RESULTS.successful, failure)


def search(
    network: Network, objective: AbstractObjective, options: Options, validity: RESULTS
) -> State:
    def step(state: State) -> State:
        state = unless(state.opening, state, _propose, network, state)
        amounts, adjustment, guess = _next_trial(network, objective, state)
        tensor = AdjustedTensor(network.tensor, *adjustment)
        pair = dominant_eigenpair(tensor, initial=guess, throw=False)
        state, gap = _judge(
            objective, options._replace(progress=None), state, tensor, amounts, pair
        )
        if options.progress is not None and is_concrete(state):
            options.progress(*jax.device_get((state.steps, state.best.value, gap)))
        elif options.progress is not None:
            jax.debug.callback(options.progress, state.steps, state.best.value, gap)
        return state

    state = _start(network, validity)
    if not is_concrete(state):
        return lax.while_loop(lambda state: state.running, step, state)
    while state.running:
        state = step(state)
    return state


def _full_flux(network: Network) -> Vector:
    effect = network.effect
    return jnp.where(network.coupled, effect.full_flux(network.row_sums), effect.cost)


@stage
def _start(network: Network, validity: RESULTS) -> State:
    ones = jnp.ones_like(network.effect.cost)
    zero, none, no = jnp.zeros((), ones.dtype), jnp.int32(0), jnp.array(False)
    return State(
        best=Candidate(0 * ones, zero + jnp.nan, zero + jnp.inf, zero + 1),
        lower=zero - jnp.inf,
        price=zero,
        floor=zero - jnp.inf,
        unreachable=no,
        level=zero,
        sharpness=zero + _FIRST_SHARPNESS,
        last=Round(Wide.of(ones), _full_flux(network), 0 * ones, zero, zero, none, ~no),
        steps=none,
        newton_steps=none,
        closed=no,
        running=validity == RESULTS.successful,
        opening=~no,
    )


@stage
def _propose(network: Network, state: State, needed: Array) -> State:
    dtype = state.level.dtype
    eps = float(jnp.finfo(dtype).eps)
    # A flux that has died out could never grow back.
    least = jnp.maximum(eps**1.25 * state.last.flux.max(), eps**2 * _full_flux(network))
    flux = jnp.maximum(state.last.flux, least)
    # Solve far more closely than the gap, and more closely still if the search drags on.
    gap, dragging = state.gap() / state.best.scale, (1 + state.steps // 8).astype(dtype)
    rtol = jnp.maximum(1e-5 * jnp.where(gap < 1, gap, 1) / dragging**6, 8 * eps * state.sharpness)
    rtol = jnp.where(needed, rtol, jnp.inf)
    last = balance(network, state.last.x, flux, state.level, state.sharpness, rtol)
    return state._replace(last=last, newton_steps=state.newton_steps + last.newton_steps)


@stage
def _next_trial(
    network: Network, objective: AbstractObjective, state: State
) -> tuple[Vector, tuple[Vector, Vector], Vector]:
    """The amounts to try, what they do to the rows, and a guess at the vector."""
    amounts, x = select(state.steps == 0, *objective.openings()), state.last.x
    amounts = jnp.where(state.steps < 2, amounts, objective.adjust(state.last.amounts))
    guess = ldexp(x.mantissa, x.exponent - network.blocks.max(x.exponent))
    # Under `vmap`, an invalid guess takes a finished member out of the solver's loops.
    guess = jnp.where(state.running, guess, -1)
    return amounts, network.effect.adjustment(amounts, objective.goal), guess


@stage
def _judge(
    objective: AbstractObjective,
    options: Options,
    before: State,
    tensor: AdjustedTensor,
    amounts: Vector,
    pair: Eigenpair,
) -> tuple[State, Scalar]:
    """Take in a trial, and give the next state with its gap."""
    first, searching, last, steps = (
        before.steps == 0,
        before.steps >= 2,
        before.last,
        before.steps + 1,
    )
    trial = Trial(amounts, (objective.effect.cost * amounts).sum(), pair, tensor.diagonal())
    candidate, solved = objective.judge(trial), pair.result == RESULTS.successful
    best = select(solved & (candidate.upper < before.best.upper), candidate, before.best)

    first_bound, unreachable = objective.first_bound(pair)
    unreachable = before.unreachable | (first & solved & unreachable)
    bound = jnp.where(searching, objective.bound(last, before.level), -jnp.inf)
    lower = jnp.where(first, first_bound, jnp.fmax(before.lower, bound))
    price = jnp.where(bound > before.lower, last.slope, before.price)
    level = objective.next_level(before.level, last, trial, lower, before.floor, options.rtol)
    closed = best.upper - lower <= options.rtol * objective.scale(best, price)
    closed &= jnp.isfinite(best.upper)
    running = ~closed & ~(unreachable & (steps > 1)) & (steps < options.max_steps)
    state = before._replace(
        best=best,
        lower=lower,
        price=price,
        floor=jnp.where(first, pair.value, before.floor),
        unreachable=unreachable,
        level=jnp.where(searching, level, objective.first_level(trial)),
        steps=steps,
        closed=closed,
        running=running,
        opening=first | ~running,
    )
    sharpness = _next_sharpness(state, slow=~(state.gap() < before.gap() / 10))
    return state._replace(sharpness=jnp.where(searching, sharpness, state.sharpness)), state.gap()


def _next_sharpness(state: State, slow: Bool[Array, ""]) -> Scalar:
    """A sharper penalty gains more in a round, but makes the round harder."""
    last, dtype = state.last, state.sharpness.dtype
    growth = jnp.where(slow, jnp.where(last.newton_steps <= 8, 4, 2), 1).astype(dtype)
    sharpness = jnp.maximum(state.sharpness * jnp.where(last.converged, growth, 0.25), 1)
    # A very sharp one settles the amounts but magnifies rounding in the flux, so start over.
    return jnp.where(sharpness > float(jnp.finfo(dtype).eps) ** -0.5, _FIRST_SHARPNESS, sharpness)

"""A chain that stops at some of its states, and what a walk accumulates until it does.

With Q the generator, the sum of a reward b along a walk is h = G b, where G = -Q⁻¹ is the matrix of
the expected times in each state. Absorption and the quasi-stationary distribution are both formed
from G. It is applied by the same elimination as for a stationary distribution, on a chain with one
further state, the *end*, to which each stopping state moves at a rate of 1.

A derivative in the rate from i to j involves h_j - h_i. Within a well that is far below the
rounding error of h, so the unknowns of the derivatives are those differences and not h.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._numerics.graph import node_numbers, take
from .._numerics.links import Links
from .._numerics.matrices import identity
from .._numerics.types import Flag, Mask, Vector
from .._numerics.wide import Wide
from .._reporting.results import RESULTS
from .._runtime.host import on_host
from .._runtime.tangents import constant
from . import gth, host
from .moves import Moves
from .responses import responses

Rewards = Float[Array, "count n"]


def reaching(moves: Moves, states: Mask) -> Mask:
    """The states from which a walk can reach one of these."""
    sources, targets, rates = moves.flat()
    possible = rates >= jnp.finfo(rates.dtype).tiny
    return Links(sources, jnp.where(possible, targets, -1)[None]).first_fed(states) < len(states)


class Stopped(NamedTuple):
    """The chain with its end. Every state must be able to reach a stopping one."""

    # The last n + 1 moves lead from the end to each state, and have a rate of 0. The differences of
    # h along them are h itself.
    moves: Moves
    factors: gth.Step | None  # the GTH factors, which only a small chain has
    usable: Flag  # if this is false, no derivative calls the host

    @staticmethod
    def of(moves: Moves, stopping: Mask) -> "Stopped":
        """`moves` must be in the solver's form, and have no move from a stopping state."""
        moves = _with_end(moves, stopping)
        factors = gth.eliminate(moves.rates) if moves.rates.ndim == 2 else None
        return Stopped(moves, factors, jnp.array(True))

    def with_rates(self, moves: Moves, stopping: Mask, usable: Flag) -> "Stopped":
        """The same chain, built again from moves that carry a derivative."""
        return Stopped(_with_end(moves, stopping), self.factors, usable)

    def expected_times(self) -> Wide:
        """The whole of G, for a small chain."""
        assert self.factors is not None
        rewards = identity(len(self.moves.rates), self.moves.rates.dtype)
        times = jax.vmap(gth.accumulated, (None, 0), 1)(self.factors, rewards)
        return Wide(*(array[:-1, :-1] for array in times))

    def accumulated(self, rewards: Rewards) -> tuple[Rewards, RESULTS]:
        """G b for each nonnegative row b, accurately in every component. It has no derivative."""
        rewards, n = jnp.pad(rewards, ((0, 0), (0, 1))), rewards.shape[1]
        if self.factors is not None:
            totals = jax.vmap(gth.accumulated, (None, 0))(self.factors, rewards)
            return totals.to_float()[:, :n], RESULTS.successful
        like = rewards, RESULTS.successful
        totals, result = on_host(host.accumulated, None, self.moves, rewards, like=like)
        return totals[:, :n], result

    def differences(self, reward: Vector, throw: bool) -> Array:
        """The change of h = G b along each move, with derivatives in b and in the rates."""
        moves, n, shape = self.moves, len(reward), self.moves.rates.shape
        forward, backward = responses(constant(moves), self.factors, self.usable, n + 1, throw)

        def with_last(vector: Array, last: Vector) -> Array:
            return jnp.concatenate([vector[: -n - 1], last, jnp.zeros(1, last.dtype)])

        def equations(unknowns: Array) -> Array:
            """Each difference is one of h, and in each state they balance the reward."""
            changes, h = unknowns.reshape(shape), unknowns[-n - 1 :]
            mismatch = changes - (take(h, moves.targets) - take(h, moves.sources))
            return with_last(mismatch.ravel(), -moves.by_source(moves.rates * changes, n + 1)[:n])

        # Only the last equations ever have a right-hand side, so neither solve handles the others.
        def solve(_: Any, rhs: Array) -> Array:
            return backward(rhs[-n - 1 :].at[n].set(0)).ravel()

        def solve_transposed(_: Any, rhs: Array) -> Array:
            return with_last(jnp.zeros_like(rhs), forward(rhs.reshape(shape))[:n])

        rhs = with_last(jnp.zeros(moves.rates.size, reward.dtype), reward)
        return lax.custom_linear_solve(equations, rhs, solve, solve_transposed).reshape(shape)

    def total(self, reward: Vector, throw: bool) -> Vector:
        """G b in ordinary floats, for a reward of any sign, with derivatives."""
        return self.differences(reward, throw).ravel()[-len(reward) - 1 : -1]

    def occupation(self, start: Vector, throw: bool) -> Vector:
        """`start @ G`, the expected time in each state, with derivatives."""
        return jax.vjp(functools.partial(self.total, throw=throw), start)[1](start)[0]


def _with_end(moves: Moves, stopping: Mask) -> Moves:
    n, exits = len(stopping), stopping.astype(moves.rates.dtype)
    if moves.rates.ndim == 2:
        return Moves.of_matrix(jnp.pad(jnp.column_stack([moves.rates, exits]), ((0, 1), (0, 0))))
    states, end = node_numbers(n + 1), jnp.full(n + 1, n, jnp.int32)
    to_end, from_end = (states[:n], end[:n], exits), (end, states, jnp.zeros(n + 1, exits.dtype))
    return Moves(*map(jnp.concatenate, zip(moves, to_end, from_end, strict=True)))


@eqx.filter_custom_jvp
def implicit_total(chain: Stopped, reward: Vector, known: Vector, *, throw: bool) -> Vector:
    """The `known` G b, as a function of the rates for the purpose of differentiation."""
    return known


@implicit_total.def_jvp
def _total_jvp(primals: tuple, tangents: tuple, *, throw: bool) -> tuple[Vector, Vector]:
    """A change dq of the rates acts as a further reward of Σ_j dq_ij (h_j - h_i) in state i."""
    (chain, reward, _), total = primals, implicit_total(*primals, throw=throw)
    if (d_rates := tangents[0].moves.rates) is None:
        return total, jnp.zeros_like(total)
    further = chain.moves.by_source(d_rates * chain.differences(reward, throw), len(total) + 1)
    return total, chain.total(further[:-1], throw)

"""`absorption`: where a walk ends, and how long it takes."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._inputs.convert import as_chain
from .._inputs.node_names import labels_of
from .._inputs.prepare import prepare
from .._numerics.graph import node_numbers
from .._numerics.types import Integers, Mask
from .._reporting.errors import raise_on_failure
from .._reporting.results import RESULTS, repr_with_values
from .._runtime.programs import jit
from .._runtime.sharding import equally_varying, unchecked
from .._runtime.stages import if_traced
from .._runtime.tangents import constant, constant_if
from .._tensors.functions.operator import structure_of
from .._tensors.solvable import Solvable
from .chain import Labels, checked_moves, in_solver_form
from .moves import Moves
from .stopped import Rewards, Stopped, implicit_total, reaching
from .targets import Targets


class Absorption(eqx.Module):
    """Where the walks of a Markov chain end, and how long they take.

    Attributes:
        probabilities: `probabilities[i, k]` is the chance that a walk from state i reaches target
            k before any other.
        time: The mean time, or number of steps, from each state to any target. It is infinite if
            the walk may never arrive.
        result: `RESULTS.successful`, or why not.
        targets: The label of each target, or the name of each group.
    """

    probabilities: Any
    time: Any
    result: RESULTS
    targets: tuple[Hashable, ...] = eqx.field(static=True)

    def __repr__(self) -> str:
        return repr_with_values(self)


def absorption(chain: Any, targets: Any = None, *, throw: bool = True) -> Absorption:
    """Find the chance of reaching each target first, and the mean time to reach any.

    Every number keeps its relative accuracy, and has implicit derivatives in the rates.

    Args:
        chain: As for `stationary_distribution`. The diagonal is not used.
        targets: A list of states, by label if the chain has labels, or a dict from names to such
            lists. Moves out of a target are ignored. The default is the states that are never
            left, which cannot be found under `jit` or `vmap`.
        throw: Whether a failure raises, under `jit` too. If not, the numbers are NaN.

    Returns:
        An `Absorption`, with `probabilities`, `time`, `result` and `targets`.
    """
    tensor = as_chain(chain)
    found = find_absorption(prepare(tensor), labels_of(tensor), targets, throw)
    if (structure := structure_of(tensor)) is None:
        return found
    probabilities = jax.vmap(structure.unflatten, 1, -1)(found.probabilities)
    return dataclasses.replace(
        found, probabilities=probabilities, time=structure.unflatten(found.time)
    )


def find_absorption(tensor: Solvable, labels: Labels, targets: Any, throw: bool) -> Absorption:
    """`absorption` of a prepared tensor, whose states have these `labels`."""
    chosen = None if targets is None else Targets.of(targets, labels)
    stopping = np.zeros(tensor.dim, bool) if chosen is None else chosen.groups >= 0
    moves, validity = checked_moves(tensor, labels, throw, stopping)
    names, groups = chosen or Targets.absorbing(constant(moves), labels)
    solution = _solve(constant(moves), validity, groups, len(names))
    if throw:
        solution = raise_on_failure(solution, solution.result, None)
    probabilities, time = _outputs(if_traced(moves), solution, throw)
    return Absorption(probabilities, time, solution.result, names)


class _Solution(eqx.Module):
    chain: Stopped
    stopping: Mask  # the targets, and the states from which none can be reached
    uncertain: Mask  # the states from which a walk may never arrive
    rewards: Rewards
    totals: Rewards  # a row of probabilities for each target, and then the times
    result: RESULTS


@jit
def _solve(moves: Moves, validity: RESULTS, groups: Integers, count: int) -> _Solution:
    return unchecked(_eliminate, moves, validity, groups, count)


def _eliminate(moves: Moves, validity: RESULTS, groups: Integers, count: int) -> _Solution:
    valid, is_target = validity == RESULTS.successful, groups >= 0
    moves = in_solver_form(moves, len(groups), valid, is_target)
    trapped = ~reaching(moves, is_target)
    stopping, uncertain = is_target | trapped, reaching(moves, trapped)
    # A walk spends a time of 1 in the state at which it stops. So its time in a target is the
    # chance of stopping there.
    counted = jnp.vstack([groups[None, :] == node_numbers(count)[:, None], ~stopping & ~uncertain])
    chain, rewards = (
        Stopped.of(moves.not_from(trapped), stopping),
        counted.astype(moves.rates.dtype),
    )
    totals, result = chain.accumulated(rewards)
    finite = jnp.isfinite(totals).all() & jnp.isfinite(moves.rates).all()
    result = RESULTS.where(
        valid, RESULTS.where(finite, result, RESULTS.rates_out_of_range), validity
    )
    # Rounding must not leave a probability above 1, or that of a target below it.
    chances = jnp.where(stopping[None, :], rewards[:-1], jnp.minimum(totals[:-1], 1))
    return _Solution(chain, stopping, uncertain, rewards, totals.at[:-1].set(chances), result)


@jit
def _outputs(moves: Moves | None, solution: _Solution, throw: bool) -> tuple:
    """The probabilities and the times. Given `moves`, they are differentiable in them."""
    successful, totals = solution.result == RESULTS.successful, solution.totals
    chances, time = totals[:-1], totals[-1]
    if moves is not None:
        moves, solution = equally_varying((constant_if(~successful, moves), solution))
        moves = in_solver_form(moves, len(time), successful, solution.stopping)
        chain = solution.chain.with_rates(moves, solution.stopping, successful)
        # These are attached separately, so that a derivative of one does not solve for the other.
        total = functools.partial(implicit_total, chain, throw=throw)
        chances = jax.vmap(total)(solution.rewards[:-1], solution.totals[:-1])
        time = total(solution.rewards[-1], solution.totals[-1])
    time = jnp.where(solution.uncertain, jnp.inf, time)
    return jnp.where(successful, chances.T, jnp.nan), jnp.where(successful, time, jnp.nan)

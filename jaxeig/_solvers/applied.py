"""Power sweeps for a large tensor that can only be applied to vectors, and may be reducible.

Finding its blocks would take several products for each. So the whole tensor is swept, in rounds of
doubling length. A row's quotient is its ratio `F_i(x) / x_i^{m-1}` plus its diagonal entry, and a
*leading* row is one whose quotient reaches an estimate of λ. After each round, one search finds the
nodes that depend on a leading row. The other nodes depend on none of those, so their own quotients
bound their eigenvalue. They are dropped, and their component of x is zero. If that bound turns out
to be above the final eigenvalue, the sweeps begin again on all the nodes.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp

from .._numerics.sweeps import PATIENT, Rows, SweepResult, power_sweeps
from .._numerics.types import Count, Flag, Mask, Scalar, Vector
from .._numerics.wide import safe_minimum
from .._reporting.results import RESULTS
from .._runtime.control import loop, unless_finished
from .._runtime.reductions import greatest, maxima, sums
from .._runtime.stages import stage
from .answer import Answer, Counts
from .base import Problem, Stopping
from .bracket import Bracket, Ratios
from .support import dependents

_FIRST_ROUND = 64  # sweeps
# A function with much rounding error never meets the tolerance. So it is enough if the rows agree
# to this many tolerances, and a whole round has not halved their difference.
_NOISY_TOLERANCES = 25


class _State(NamedTuple):
    x: Vector
    nodes: Mask  # those that have not been dropped
    ratios: Vector  # a dropped node keeps its last
    spread: Scalar  # the difference between the quotients after the last round
    converged: Flag
    in_range: Flag
    sweeps: Count
    running: Flag


@functools.partial(stage, long_running=True)
def sweep_in_rounds(problem: Problem, stopping: Stopping) -> Answer:
    """Solve in at most `max_steps` sweeps. The core is the support, until `with_core` finds it."""
    tensor, rounding, degree = problem.tensor, problem.rounding, problem.tensor.order - 1
    # Adding `shift` to a ratio gives its quotient less the least diagonal entry, which is positive.
    shift, gap = (
        problem.diagonal + greatest(-problem.diagonal),
        problem.max_diagonal - problem.diagonal,
    )
    tolerance = problem.tolerance + stopping.spread / 2
    # The floor is added to every row, so that a component which tends to zero stays in range.
    size, underflow = maxima(problem.row_sums + shift, rounding.underflow + 0 * shift)
    floor = 16 * (underflow + size * safe_minimum(size.dtype))

    def coupling(x: Vector) -> Vector:
        return tensor.coupling(x) + floor

    def one_round(state: _State) -> _State:
        nodes, left = state.nodes, stopping.max_steps - state.sweeps
        rows = Rows(nodes & state.running, gap, True, tolerance, underflow)
        limit = jnp.minimum(jnp.maximum(state.sweeps, _FIRST_ROUND), left)
        start = SweepResult.start(state.x, state.x)
        swept = power_sweeps(coupling, tensor.order, rows, nodes, start, PATIENT, limit)
        values, noise = swept.ratios - gap, _NOISY_TOLERANCES * tolerance * swept.ratios
        high, minus_low, surely_above, minus_surely_below = maxima(
            values, -values, values - noise, -values - noise, where=nodes
        )
        spread = high + minus_low
        stalled = (surely_above <= -minus_surely_below) & (spread > state.spread / 2)
        converged = ~swept.unconverged | stalled

        weights = jnp.where(nodes, swept.x**degree, 0)
        # Half of the floor is left in, to allow for terms that underflowed.
        own = swept.ratios - floor / 2 / jnp.where(nodes, weights, 1)
        ratios = jnp.where(nodes, own, state.ratios)
        leading = nodes & _is_leading(ratios + shift, weights, tolerance, floor)
        # A search that has not ended within the round's number of products drops nothing.
        reached, ended = dependents(tensor, leading & state.running, nodes, limit)
        drops, outranked = maxima(
            nodes & ~reached & ended, ~nodes & (ratios * (1 - tolerance) - gap > high)
        )

        sweeps, restart = state.sweeps + swept.sweeps, converged & outranked
        running = state.running & ~swept.out_of_range & (sweeps < stopping.max_steps)
        running &= ~converged | drops | restart
        restart &= running
        following = _State(
            x=jnp.where(restart, 1, swept.x),
            nodes=restart | jnp.where(drops & running, reached, nodes),
            ratios=ratios,
            spread=jnp.where(drops | restart, jnp.inf, spread),
            converged=converged,
            in_range=~swept.out_of_range,
            sweeps=sweeps,
            running=running,
        )
        return unless_finished(state.running, following, state)

    x, no = jnp.ones_like(shift) if problem.initial is None else problem.initial, jnp.array(False)
    first = _State(
        x=jnp.maximum(x, (floor / jnp.maximum(size, floor)) ** (1 / degree)),
        nodes=jnp.ones(tensor.dim, bool),
        ratios=problem.row_sums,
        spread=size + jnp.inf,
        converged=no,
        in_range=no,
        sweeps=jnp.int32(0),
        running=problem.valid,
    )
    return _answer(problem, loop(one_round, first), floor, stopping.rtol)


def _is_leading(quotients: Vector, weights: Vector, tolerance: Vector, floor: Scalar) -> Mask:
    """The rows whose quotient reaches a cautious estimate of λ without the help of the floor."""
    total, weighted = sums(weights, weights * quotients)
    mean = weighted / total
    (deviation,) = sums(weights * jnp.abs(quotients - mean))
    estimate = mean * (1 - 2 * _NOISY_TOLERANCES * tolerance) - 2 * deviation / total
    return (quotients >= estimate) & ((weights * mean * tolerance > floor) | (weights == 1))


def _answer(problem: Problem, last: _State, floor: Scalar, rtol: float) -> Answer:
    tensor, rounding, support = problem.tensor, problem.rounding, last.nodes

    def quotients(ratios: Vector) -> tuple[Vector, Vector]:
        coupled = greatest(problem.row_sums > 0)  # a function that is zero has only the floor
        bounded = Ratios.rounded(
            jnp.where(coupled, ratios, 0), coupled, rounding.plain + 8, tensor.order
        )
        return bounded.quotients(problem.diagonal, rounding)

    without_floor = last.ratios - floor / jnp.where(support, last.x, 1) ** (tensor.order - 1)
    lower = jnp.where(support, quotients(jnp.maximum(without_floor, 0))[0], jnp.inf)
    upper = quotients(last.ratios)[1]
    minus_lower, highest = (jnp.where(last.in_range, b, jnp.inf) for b in maxima(-lower, upper))
    bracket = Bracket(-minus_lower, highest)
    solved = last.converged & bracket.is_tight(problem.diagonal_size, rtol)
    failure = RESULTS.where(
        last.converged | ~last.in_range, RESULTS.precision_exhausted, RESULTS.max_steps_reached
    )
    excess = jnp.where(support, without_floor, bracket.middle() - problem.diagonal)
    x = jnp.where(support, last.x, 0)
    answer = Answer.of_iteration(
        bracket.middle(), x, jnp.maximum(excess, 0), support, bracket, solved, failure
    )
    # No block that the core feeds can have its eigenvalue, since x is positive on both.
    rivals = jnp.where(support, -jnp.inf, upper)
    tied = answer.tied | greatest(rivals >= bracket.lower)
    return answer._replace(counts=Counts.of(sweeps=last.sweeps), quotients=rivals, tied=tied)

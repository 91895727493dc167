"""The two passes of a solve.

The first pass solves all the blocks simultaneously, which gives the eigenvalue and its bracket. The
second is needed only for a reducible tensor. With λ fixed, it extends the dominant block's vector
to the nodes that the block feeds (see `../blocks.py`). Both passes are iterations of one loop, so
that a compiled program contains the solver only once.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._numerics.graph import Blocks
from ..._numerics.types import Flag, Mask, Scalar, Vector
from ..._numerics.wide import ZERO_EXPONENT, Wide
from ..._reporting.results import RESULTS
from ..._runtime.batches import unless
from ..._runtime.control import anywhere
from ..._runtime.reductions import maxima
from ..._runtime.stages import branch, stage, while_running
from ..._tensors.small import is_small_matrix
from ..answer import Answer, Counts
from ..base import Problem
from ..blocks import Support, choose_support
from ..bracket import Bracket
from .criteria import Settings
from .equations import System
from .on_host import start_on_host, starts_on_host
from .parameters import PARAMETERS
from .start import Estimate, first_estimate
from .tracker import track


class _Pass(NamedTuple):
    """The state of the loop over passes: the answer so far, and the system to solve next."""

    # Until `_finish`, x is positive outside the support too. `excess` serves as the system's `gap`.
    answer: Answer
    blocks: Blocks
    nodes: Mask  # the nodes to sweep: the largest block, and in the second pass the support
    free: Mask  # the nodes whose component is unknown
    is_first: Flag
    running: Flag

    def system(self, problem: Problem) -> System:
        return System(problem.tensor, self.blocks, self.answer.excess, self.free, self.is_first)


class _Ranking(NamedTuple):
    """The comparison of the blocks after the first pass.

    At each node, `low` and `high` estimate the range of its block's eigenvalue, minus the tensor's
    greatest diagonal entry. They allow for the rows' tolerances, and are not proved bounds.
    """

    low: Vector
    high: Vector
    best_lower: Scalar  # the greatest `low`
    bracket: Bracket  # the proved bounds on the eigenvalue of the whole tensor
    quotients: Vector  # see `Answer.quotients`

    def dominant(self) -> Mask:
        """The nodes of the blocks that may have the greatest eigenvalue."""
        return ~(jnp.maximum(self.low, self.high) < self.best_lower)


def solve_in_passes(problem: Problem, settings: Settings) -> Answer:
    """Find the dominant eigenpair and its bracket, or as much as the settings' goal needs."""
    first, tolerance = _set_up_first_pass(problem, settings.stopping.spread)
    problem = problem._replace(tolerance=tolerance)
    if starts_on_host(problem.tensor, settings):
        answer = start_on_host(first.system(problem), first.nodes, first.answer, settings)
        first = first._replace(answer=answer)
    if settings.goal.every_block:
        return _with_every_block(first.answer, _solve_system(problem, first, settings))
    if settings.goal.vector is False:  # a program without the second pass compiles faster
        return _after_first_pass(problem, _solve_system(problem, first, settings), settings).answer
    return _finish(while_running(_run_pass, first, problem, settings))


def _run_pass(state: _Pass, problem: Problem, settings: Settings) -> _Pass:
    estimate = _solve_system(problem, state, settings)
    return branch(
        state.is_first,
        lambda: _after_first_pass(problem, estimate, settings),
        lambda: _after_second_pass(state, estimate),
    )


@stage
def _set_up_first_pass(problem: Problem, spread: float) -> tuple[_Pass, Vector]:
    """Return the initial state, and each row's tolerance: its rounding plus half the `spread`."""
    diagonal, blocks, yes = problem.diagonal, problem.blocks, jnp.array(True)
    x = Wide.of(jnp.ones_like(diagonal) if problem.initial is None else problem.initial)
    free, gap = problem.valid & (blocks.sizes() > 1), blocks.max(diagonal) - diagonal
    # The first pass reads only x, the gaps and the counts. The other fields are placeholders.
    placeholder = problem.max_diagonal
    answer = Answer(
        value=placeholder,
        x=x,
        excess=gap,
        core=free,
        tied=problem.valid,
        lower=placeholder,
        upper=placeholder,
        result=RESULTS.successful,
        counts=Counts.of(),
        quotients=gap,
    )
    nodes = free if is_small_matrix(problem.tensor) else blocks.largest()
    return _Pass(answer, blocks, nodes, free, yes, yes), problem.tolerance + spread / 2


def _solve_system(problem: Problem, state: _Pass, settings: Settings) -> Estimate:
    """Run the power iteration, and then the tracker unless the system is already solved."""
    large = problem.tensor.dim > PARAMETERS.max_nodes_for_unoptimised_start
    start = _start_optimised if large else _start_unoptimised
    estimate, done = start(problem, state, settings)
    return unless(done, estimate, _track, problem, state, estimate, settings)


def _start(problem: Problem, state: _Pass, settings: Settings) -> tuple[Estimate, Flag]:
    answer, system = state.answer, state.system(problem)
    estimate = first_estimate(problem, system, state.nodes, answer.x, answer.counts, settings)
    return estimate._replace(flux=answer.flux), estimate.result == RESULTS.successful


_start_unoptimised, _start_optimised = stage(_start), stage(_start, long_running=True)


@stage
def _track(problem: Problem, state: _Pass, estimate: Estimate, settings: Settings) -> Estimate:
    tracked = track(problem, state.system(problem), estimate, settings)
    if estimate.flux is None:
        return tracked
    # Near a tie, a flux belongs only with the x that it was found with.
    moved = state.nodes & (tracked.x.mantissa != estimate.x.mantissa)
    return tracked._replace(flux=jnp.where(moved.any(), 0, estimate.flux))


@stage
def _with_every_block(answer: Answer, estimate: Estimate) -> Answer:
    """The vectors of all the blocks as one answer, with every node in its core."""
    x, ratios, result, counts, _ = estimate
    core, tied = x.mantissa > 0, jnp.array(False)
    return Answer(
        answer.value, x, ratios.value, core, tied, answer.lower, answer.upper, result, counts
    )


def _after_first_pass(problem: Problem, estimate: Estimate, settings: Settings) -> _Pass:
    """Choose the dominant block, and set up the second pass on the nodes that it feeds."""
    ranking, support = _rank(problem, estimate, settings)
    if settings.goal.vector is not False:
        support = choose_support(problem.tensor, problem.blocks, support)
    return _set_up_extension(problem, estimate, ranking, support, settings)


@stage
def _rank(problem: Problem, estimate: Estimate, settings: Settings) -> tuple[_Ranking, Support]:
    """Bracket the eigenvalue, and find the blocks that attain it to within the tolerance.

    Returns the ranking, and the initial state of the search for the support among those blocks.
    """
    blocks, gap, ratios = (
        problem.blocks,
        problem.max_diagonal - problem.diagonal,
        estimate.ratios.value,
    )
    value, slack = ratios - gap, PARAMETERS.tie_margin * problem.tolerance * (ratios + gap)
    lower, upper = estimate.ratios.quotients(problem.diagonal, problem.rounding)
    low, minus_high, minus_lower = blocks.maxima(value - slack, -value - slack, -lower)
    reducible = blocks.labels != blocks.labels[0]
    best_lower, *bracket, reducible = maxima(low, -minus_lower, upper, reducible)
    ranking = _Ranking(low, -minus_high, best_lower, Bracket(*bracket), upper)
    if problem.present is not None:  # nothing feeds the padding, so it matters only if it ties
        reducible = (
            (blocks.labels != blocks.labels[0]) & (problem.present | ranking.dominant())
        ).any()
    needed = problem.valid & reducible & settings.goal.vector
    return ranking, Support.start(ranking.dominant(), needed)


@stage
def _set_up_extension(
    problem: Problem, estimate: Estimate, ranking: _Ranking, support: Support, settings: Settings
) -> _Pass:
    """Build the answer from the chosen block, and the system for the nodes that it feeds."""
    core, bracket, x = support.core, ranking.bracket, estimate.x
    low, high, exponent, tied = maxima(
        *(jnp.where(core, bound, -jnp.inf) for bound in (ranking.low, ranking.high)),
        jnp.where(core, x.exponent, ZERO_EXPONENT),
        ranking.dominant() & ~core,
    )
    # A block with wide bounds may be chosen although its eigenvalue is slightly below another's.
    # The value is then raised to the greatest lower bound, because the extension has a positive
    # solution only if λ exceeds the eigenvalues of the blocks that the core feeds.
    shifted_value = jnp.maximum(low / 2 + high / 2, ranking.best_lower).clip(0)
    excess = problem.max_diagonal - problem.diagonal + shifted_value
    min_excess = jnp.maximum((high - low) / 2, jnp.finfo(excess.dtype).tiny)

    solved = estimate.result == RESULTS.successful
    too_wide = solved & ~bracket.is_tight(problem.diagonal_size, settings.stopping.rtol)
    answer = Answer(
        value=jnp.clip(problem.max_diagonal + shifted_value, *bracket),
        x=Wide(jnp.where(core, x.mantissa, 1), jnp.where(core, x.exponent - exponent, 0)),
        excess=jnp.where(core, estimate.ratios.value, jnp.maximum(excess, min_excess)),
        core=core,
        tied=tied,
        lower=bracket.lower,
        upper=bracket.upper,
        result=RESULTS.where(too_wide, RESULTS.precision_exhausted, estimate.result),
        counts=estimate.counts,
        quotients=ranking.quotients,
        flux=None if estimate.flux is None else jnp.where(core, estimate.flux, 0),
    )
    # The second pass treats the support as one block, in which the core's components are fixed.
    blocks, downstream = Blocks(support.nodes.astype(jnp.int32)), support.nodes & ~core & solved
    return _Pass(answer, blocks, support.nodes, downstream, jnp.array(False), anywhere(downstream))


@stage
def _after_second_pass(state: _Pass, estimate: Estimate) -> _Pass:
    """Put the second pass's vector into the answer, and end the loop."""
    answer = state.answer
    result = RESULTS.where(estimate.result == RESULTS.successful, answer.result, estimate.result)
    answer = answer._replace(x=estimate.x, result=result, counts=estimate.counts)
    return state._replace(answer=answer, running=jnp.array(False))


@stage
def _finish(state: _Pass) -> Answer:
    """Set x to zero outside its support."""
    x = state.answer.x
    return state.answer._replace(x=x._replace(mantissa=jnp.where(state.nodes, x.mantissa, 0)))

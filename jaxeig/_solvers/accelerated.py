"""The power iteration with which `Homotopy` starts, as a solver of its own."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.graph import Blocks
from .._numerics.matrices import identity
from .._numerics.squaring import both_vectors, least_component
from .._numerics.sweeps import PATIENT, Rows, SweepResult, power_sweeps
from .._numerics.types import Mask, Square, Vector
from .._numerics.wide import safe_minimum
from .._reporting.options import check_count, check_number
from .._reporting.results import RESULTS
from .._runtime.reductions import greatest, maxima, sums
from .._runtime.stages import stage
from .._tensors.small import is_large_function, is_small_matrix, matrix_within
from .._tensors.solvable import Solvable
from .answer import Answer, Counts
from .applied import sweep_in_rounds
from .base import AbstractSolver, Goal, Problem, Stopping
from .bracket import Bracket, Ratios


class AcceleratedPower(AbstractSolver):
    """A solver that compiles several times faster than `Homotopy`, for well-behaved problems.

    A matrix of up to 128 rows is squared repeatedly. It may be reducible, provided that its
    dominant eigenvalue is simple. Any other tensor takes accelerated power sweeps, and needs a
    positive eigenvector. The bracket and a success mean what they do for `Homotopy`. Where this
    solver or its gradient cannot converge, the failure is `RESULTS.not_converged`.

    Args:
        rtol: The widest bracket that counts as success, as for `Homotopy`.
        max_steps: The limit on sweeps, for the vector and again for a gradient.
    """

    rtol: float | None = eqx.field(default=None, static=True)
    max_steps: int = eqx.field(default=5000, static=True)

    def __check_init__(self) -> None:
        check_number("rtol", self.rtol, high=1, optional=True)
        check_count("max_steps", self.max_steps)

    @property
    def _only_iterates(self) -> bool:
        return True

    def _needs_blocks(self, tensor: Solvable) -> bool:
        return False

    def _stopping(self, dtype: Any) -> Stopping:
        return Stopping.of(self.rtol, self.max_steps, dtype)

    def _optional_fields(self, tensor: Solvable) -> list[str]:
        return ["left"] if is_small_matrix(tensor) else []

    def _solve(self, problem: Problem, goal: Goal) -> Answer:
        tensor, stopping = problem.tensor, self._stopping(problem.diagonal.dtype)
        if tensor.dim == 1:
            return _of_one_node(problem, stopping)
        if is_small_matrix(tensor):
            return _by_squaring(problem, stopping)
        return (_in_rounds if is_large_function(tensor) else _by_sweeps)(problem, stopping)


@stage
def _of_one_node(problem: Problem, stopping: Stopping) -> Answer:
    """An iteration cannot tell a coupling of zero from one that has underflowed."""
    ratios, rounding, node = problem.row_sums, problem.rounding, jnp.ones(1, bool)
    bounded = Ratios.rounded(ratios, ~node, rounding.plain, problem.tensor.order)
    bracket = Bracket(*(bound[0] for bound in bounded.quotients(problem.diagonal, rounding)))
    solved, x = bracket.is_tight(problem.diagonal_size, stopping.rtol), jnp.ones_like(ratios)
    value, failure = (problem.diagonal + ratios)[0], RESULTS.not_converged
    answer = Answer.of_iteration(value, x, ratios, node, bracket, solved, failure)
    return answer._replace(left=x if is_small_matrix(problem.tensor) else None)


@stage
def _by_squaring(problem: Problem, stopping: Stopping) -> Answer:
    """Find both vectors of a small matrix, and bracket its eigenvalue without finding its blocks.

    The iterated right vector is positive, so its greatest Collatz–Wielandt quotient is an upper
    bound. Setting its negligible components to zero gives x, whose least quotient is a lower bound.
    """
    tensor, diagonal, rounding = problem.tensor, problem.diagonal, problem.rounding
    n, eps = tensor.dim, float(jnp.finfo(diagonal.dtype).eps)
    matrix, gap = matrix_within(tensor, Blocks.single(n)), problem.max_diagonal - diagonal
    shifted = matrix + (gap.max() - gap)[:, None] * identity(n, diagonal.dtype)
    # By Ostrowski's theorem this bounds the eigenvalue. It is far closer than a row's sum if the
    # entries differ in scale.
    row_sums, column_sums = sums(shifted.T, shifted)
    size = greatest(jnp.sqrt(row_sums) * jnp.sqrt(column_sums)) + safe_minimum(diagonal.dtype)
    *both, converged, rounds = both_vectors(
        shifted, size, stopping.spread + n * eps, problem.valid, stopping.max_steps
    )
    vectors = jnp.stack(both) / greatest(jnp.stack(both), axis=1)[:, None]
    vectors = jnp.where(jnp.isnan(vectors), 1, vectors)  # so that the bracket holds after a failure
    supports = vectors > least_component(diagonal.dtype)

    def ratios_at(transpose: Square, v: Vector, support: Mask) -> tuple[Array, ...]:
        """The ratios at v, with an allowance for underflow, and those at v on its support.

        The matrix is given transposed, because `sums` adds along the first axis.
        """
        factors = v[:, None] * (1 / v)[None, :]
        whole = (transpose + jnp.max(rounding.underflow) * eps) * factors
        return sums(whole, jnp.where(support[:, None], transpose * factors, 0))

    # In each of these arrays, row 0 is for the right vector and row 1 for the left one.
    whole, ratios = jax.vmap(ratios_at)(jnp.stack([matrix.T, matrix]), vectors, supports)

    def bounds(ratios: Vector) -> tuple[Vector, Vector]:
        bounded = Ratios.rounded(ratios, supports[0], rounding.plain + n + 1, 2)
        return bounded.quotients(diagonal, rounding)

    # One reduction gives the bracket, the range of both vectors' quotients, and whether a component
    # that is taken as zero has any inflow, and so is only too small to resolve.
    minus_lower, upper, minus_low, high, leaks = maxima(
        *jnp.broadcast_arrays(
            jnp.where(supports[0], -bounds(ratios[0])[0], -jnp.inf),
            bounds(whole[0])[1],
            jnp.where(supports, -(diagonal + ratios), -jnp.inf),
            jnp.where(supports, diagonal + ratios, -jnp.inf),
            ~supports & (ratios > 0),
        )
    )
    bracket, quotients = Bracket(-minus_lower, upper), Bracket(-minus_low, high)
    solved = converged & ~leaks & bracket.is_tight(problem.diagonal_size, stopping.rtol)
    solved &= quotients.is_tight(problem.diagonal_size, stopping.rtol)
    value = jnp.clip(quotients.middle(), *bracket)
    x, left = jnp.where(supports, vectors, 0)
    excess = jnp.where(supports[0], ratios[0], value - diagonal)
    core, failure = supports[0] & supports[1], RESULTS.not_converged
    answer = Answer.of_iteration(value, x, excess, core, bracket, solved, failure)
    return answer._replace(counts=Counts.of(sweeps=rounds), left=left)


@functools.partial(stage, long_running=True)
def _by_sweeps(problem: Problem, stopping: Stopping) -> Answer:
    """Sweep until all the rows agree. Their least and greatest quotients are then the bracket."""
    tensor, diagonal, rounding = problem.tensor, problem.diagonal, problem.rounding
    nodes, gap = jnp.ones(tensor.dim, bool), problem.max_diagonal - diagonal
    tolerance = problem.tolerance + stopping.spread / 2
    rows = Rows(nodes & problem.valid, gap, True, tolerance, rounding.underflow)
    x = jnp.ones_like(diagonal) if problem.initial is None else problem.initial
    start, limit = SweepResult.start(x, x), stopping.max_steps
    swept = power_sweeps(tensor.coupling, tensor.order, rows, nodes, start, PATIENT, limit)

    ratios = Ratios.rounded(swept.ratios, nodes, rounding.plain, tensor.order)
    lower, upper = ratios.quotients(diagonal, rounding)
    minus_lower, upper = (jnp.where(swept.out_of_range, jnp.inf, b) for b in maxima(-lower, upper))
    bracket = Bracket(-minus_lower, upper)
    solved = ~swept.unconverged & bracket.is_tight(problem.diagonal_size, stopping.rtol)
    value, failure = bracket.middle(), RESULTS.not_converged
    answer = Answer.of_iteration(value, swept.x, swept.ratios, nodes, bracket, solved, failure)
    return answer._replace(counts=Counts.of(sweeps=swept.sweeps))


def _in_rounds(problem: Problem, stopping: Stopping) -> Answer:
    answer = sweep_in_rounds(problem, stopping)
    result = RESULTS.where(
        answer.result == RESULTS.successful, answer.result, RESULTS.not_converged
    )
    return answer._replace(result=result, quotients=None)

"""The power iteration that gives the homotopy its start vector.

It usually solves a small matrix or a well-mixed tensor to the tolerance, and the tracker is then
skipped.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._numerics.squaring import repeated_squaring
from ..._numerics.sweeps import LENIENT, STRICT, SweepPolicy, SweepResult, power_sweeps
from ..._numerics.types import Mask, Vector
from ..._numerics.wide import Wide
from ..._reporting.results import RESULTS
from ..._runtime.reductions import maxima
from ..._tensors.small import is_small_matrix, matrix_within
from ..._tensors.solvable import Solvable
from ..answer import Counts
from ..base import Problem
from ..bracket import Ratios
from .criteria import Settings, drop_threshold, quotient_bounds, row_equations
from .equations import System
from .on_host import starts_on_host
from .parameters import PARAMETERS


class Estimate(NamedTuple):
    """An approximate eigenvector for each block, with its ratios and the work done so far."""

    x: Wide
    ratios: Ratios
    result: RESULTS  # successful once every block has converged or been dropped
    counts: Counts
    flux: Vector | None = None  # as in `Answer`


def sweep_policy(tensor: Solvable) -> SweepPolicy:
    """The strict policy if a Newton step costs only a few sweeps, and else the lenient one."""
    small = tensor.dim <= PARAMETERS.max_nodes_for_cheap_newton
    cheap_newton = small or (tensor.tags().dense and tensor.order > 2)
    return STRICT if cheap_newton else LENIENT


def first_estimate(
    problem: Problem, system: System, nodes: Mask, x: Wide, counts: Counts, settings: Settings
) -> Estimate:
    """Improve x by power iteration, and check whether that has already solved the system.

    The greatest component of x must be near 1. Repeated squaring updates every block, whereas
    sweeps update only the given `nodes`. The result is `max_steps_reached` if the tracker has to
    continue.
    """
    tensor, rounding = problem.tensor, problem.rounding
    swept, nodes, roundings = _iterate(problem, system, nodes, x.to_float(), settings)
    measured = nodes & ~swept.out_of_range
    computed = Ratios.rounded(swept.ratios, system.free, roundings, tensor.order)

    # On the other nodes, the row sums are upper bounds on the ratios at a vector of ones. A block
    # of one node has no coupling, unless a user's `coupling` includes diagonal entries.
    coupled = system.free | (tensor.tags().opaque & system.value_unknown & problem.valid)
    sums = jnp.where(coupled, problem.row_sums + rounding.underflow, 0)
    bounds = Ratios.rounded(sums, coupled, rounding.plain, tensor.order).as_upper_bounds()
    ratios = computed.where(measured, bounds)

    # The plain sum of a very long row can be too inexact for the bracket. Such a row is left to the
    # tracker, which sums it more accurately.
    scale = jnp.maximum(jnp.abs(problem.diagonal + ratios.value), problem.diagonal_size)
    max_error = PARAMETERS.max_rounding_fraction * settings.stopping.rtol
    inexact = system.value_unknown & (ratios.error() > max_error * scale)
    lower, upper = quotient_bounds(problem, ratios)
    unfinished, minus_lower, other_upper = maxima(
        coupled & nodes & (swept.out_of_range | swept.unconverged | inexact),
        jnp.where(nodes, -lower, -jnp.inf),
        jnp.where(coupled & ~nodes, upper, -jnp.inf),
    )
    # The tracker is also needed if a block that was not iterated could still be dominant.
    unfinished |= other_upper > drop_threshold(problem, settings, -minus_lower)
    result = RESULTS.where(unfinished, RESULTS.max_steps_reached, RESULTS.successful)
    counts = counts.plus(Counts.of(sweeps=swept.sweeps))
    return Estimate(Wide.of(swept.x).where(measured, x), ratios, result, counts)


def _iterate(
    problem: Problem, system: System, nodes: Mask, x: Vector, settings: Settings
) -> tuple[SweepResult, Mask, Vector]:
    """Return the iteration's result, the nodes that it updated, and their ratios' roundings."""
    tensor, roundings = problem.tensor, problem.rounding
    rows = row_equations(problem, system, settings)
    everywhere = jnp.ones_like(system.free)
    if settings.max_sweeps == 0:  # the path starts from the guess itself
        return SweepResult.start(x, x), everywhere, roundings.plain
    if is_small_matrix(tensor):
        matrix = matrix_within(tensor, system.blocks)
        swept = repeated_squaring(matrix, rows, system.blocks, x, settings.max_sweeps)
        return swept, everywhere, roundings.plain + tensor.dim

    # The row sums are the ratios at a vector of ones, so a cold start saves one product.
    at_ones = problem.initial is None and not starts_on_host(tensor, settings)
    cold_start = system.value_unknown & at_ones
    start = SweepResult.start(x, problem.row_sums)
    policy, max_sweeps = sweep_policy(tensor), settings.max_sweeps
    swept = power_sweeps(
        tensor.coupling, tensor.order, rows, nodes, start, policy, max_sweeps, cold_start
    )
    return swept, nodes, roundings.plain

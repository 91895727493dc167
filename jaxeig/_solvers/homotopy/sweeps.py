"""The sweeps that open a solve.

On a well-mixed tensor they finish it for less than Newton's method would cost. Otherwise their last
vector starts the homotopy.
"""

import functools

import jax.numpy as jnp

from ..._numerics.batches import side_by_side
from ..._numerics.graph import Mask
from ..._numerics.sweeps import BRISK, PATIENT, Start, Swept, run_sweeps
from ..._tensors.contractions import unrolled_coupling
from ..base import Problem

_DEVIATIONS = 4  # k roundings typically add up to √k of them, and seldom to this many times that


def sweep(problem: Problem, nodes: Mask, aim: float, max_sweeps: int) -> Swept:
    """Sweep the principal subtensor on `nodes`, until its ratios agree to a relative `aim`."""
    tensor, diagonal, rounding = problem.tensor, problem.diagonal, problem.rounding
    noise = float(jnp.finfo(diagonal.dtype).eps) * jnp.sqrt(rounding.plain.max()) * _DEVIATIONS
    # The row sums are the ratios at a vector of ones, so a cold start has its first sweep free.
    x = jnp.ones_like(diagonal) if problem.initial is None else problem.initial
    sums = problem.inspection.row_sums
    start = Start(nodes, diagonal, x, sums, rounding.underflow, noise, problem.valid)
    pace, warm = PATIENT if tensor.prefers_products else BRISK, problem.initial is not None
    run = functools.partial(run_sweeps, tensor.order, aim, max_sweeps, pace, warm)
    if (entries := tensor.tiny_array()) is not None:
        run = functools.partial(run, lambda a, x: (unrolled_coupling(a, x, tensor.order), None))
        return side_by_side(run, entries, start)
    return run(lambda tensor, x: tensor.coupling_with_model(x, problem.inspection), tensor, start)

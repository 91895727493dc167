"""The sweeps that open a solve.

On a well-mixed tensor they finish it for less than Newton's method would cost. Otherwise their last
vector starts the homotopy.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._bracket import plain_bracket
from ..._numerics.batches import side_by_side
from ..._numerics.graph import Blocks, Mask
from ..._numerics.sweeps import BRISK, PATIENT, Start, Swept, run_sweeps, typical_noise
from ..._numerics.wide import Wide
from ..._solution import RESULTS, Answer, Counts
from ..._tensors.base import Vector
from ..._tensors.contractions import unrolled_coupling
from ..._tensors.solvable import ratios
from ..base import Problem

_CLEARLY = 16  # in aims, a lead over the other blocks that no tie could explain


class Opening(NamedTuple):
    answer: Answer
    guess: Vector  # to start the path from
    finished: Bool[Array, ""]
    sharp: Bool[Array, ""]  # false if all that is amiss is the rounding bound of long sums


def sweep_largest(
    problem: Problem, blocks: Blocks, aim: float, rtol: float, max_sweeps: int
) -> Opening:
    """Sweep the largest block, which settles the tensor if the others are plainly lesser."""
    diagonal, rounding, order = problem.diagonal, problem.rounding, problem.tensor.order
    largest = blocks.containing(blocks.sizes().argmax())
    swept = _sweep(problem, largest, aim, max_sweeps)
    bracket = plain_bracket(diagonal, swept.ratios, rounding, order, largest)
    value, alone = bracket.lower / 2 + bracket.upper / 2, largest.all()
    x, excess = swept.x, swept.ratios
    if problem.inspection.apart is not None:  # the others' row sums may show them to be lesser
        sums = problem.inspection.row_sums + rounding.underflow
        others = plain_bracket(diagonal, sums, rounding, order, ~largest).upper
        margin = _CLEARLY * aim * (jnp.abs(value) + jnp.abs(diagonal).max())
        alone |= problem.inspection.apart & (others < bracket.lower - margin)
        x, excess = jnp.where(largest, x, 0), jnp.where(largest, excess, value - diagonal)
    counts, tied = Counts(jnp.int32(0), jnp.int32(0), swept.trips), jnp.array(False)
    answer = Answer(value, Wide.of(x), excess, largest, tied, *bracket, RESULTS.successful, counts)
    guess = jnp.where(largest, swept.x, 1 if problem.initial is None else problem.initial)
    settled, tight = alone & swept.converged, bracket.is_tight(diagonal, rtol)
    return Opening(answer, guess, (settled & tight) | ~problem.valid, tight | ~settled)


def may_blur(problem: Problem, rtol: float) -> bool:
    """Whether a row could have so many terms that their rounding bound alone exceeds `rtol`."""
    tensor, eps = problem.tensor, float(jnp.finfo(problem.diagonal.dtype).eps)
    longest = max(np.size(leaf) for leaf in jax.tree.leaves(tensor) or [0])
    return longest * eps > rtol and tensor.tags().listed


def sharpened(
    problem: Problem, blocks: Blocks, opening: Opening, aim: float, rtol: float
) -> Opening:
    """Measure the swept vector again by accurate sums, as the hub of a large network needs."""
    tensor, diagonal, answer = problem.tensor, problem.diagonal, opening.answer
    found = ratios(tensor, Wide.of(jnp.where(answer.core, opening.guess, 1)), blocks).to_float()
    rounding = problem.rounding._replace(plain=problem.rounding.wide)
    bracket = plain_bracket(diagonal, found, rounding, tensor.order, answer.core)
    value = bracket.lower / 2 + bracket.upper / 2
    excess = jnp.where(answer.core, found, value - diagonal)
    # The sweeps met the aim, and the plain sums' true error may use up as much again.
    changed = jnp.where(answer.core, jnp.abs(found - answer.excess) > aim * found, False).any()
    answer = answer._replace(value=value, excess=excess, **bracket._asdict())
    return opening._replace(answer=answer, finished=bracket.is_tight(diagonal, rtol) & ~changed)


def _sweep(problem: Problem, nodes: Mask, aim: float, max_sweeps: int) -> Swept:
    """Sweep the principal subtensor on `nodes`, until its ratios agree to a relative `aim`."""
    tensor, diagonal, rounding = problem.tensor, problem.diagonal, problem.rounding
    noise = typical_noise(rounding.plain)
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

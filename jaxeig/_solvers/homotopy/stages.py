"""The two stages of a solve by continuation.

The first solves every block side by side, which settles the eigenvalue and its bracket. The second,
for a reducible tensor, extends the dominant block's vector to the nodes that it feeds, with λ
fixed. Both are trips of one loop, so that the tracker is compiled once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..._blocks import choose_support
from ..._bracket import block_bracket
from ..._numerics.control import when
from ..._numerics.graph import Blocks, Mask
from ..._numerics.wide import ZERO_EXPONENT, Wide
from ..._solution import RESULTS, Answer, Counts
from ..._tensors.base import Vector
from ..base import Problem
from .equations import Point, System
from .goal import Goal
from .tracker import Tracked, track


class _Stage(NamedTuple):
    answer: Answer
    blocks: Blocks
    start: Point
    free: Mask
    first: Bool[Array, ""]
    running: Bool[Array, ""]


def solve_in_stages(
    problem: Problem,
    blocks: Blocks,
    guess: Vector,
    goal: Goal,
    rtol: float,
    answer: Answer,
    needed: Array,
) -> Answer:
    """Replace `answer` where `needed`, keeping its count of sweeps."""
    diagonal, sizes = problem.diagonal, blocks.sizes()
    peak = blocks.max(diagonal)

    def run(stage: _Stage) -> _Stage:
        gap = jnp.where(stage.first, peak - diagonal, 0)
        free = stage.free & stage.running
        system = System(
            problem.tensor, stage.blocks, sizes.astype(gap.dtype), gap, free, stage.first
        )
        tracked = track(system, stage.start, goal)
        stage = when(
            stage.first,
            lambda stage: _conclude(problem, system, peak, tracked, goal, rtol, stage),
            stage._replace(running=jnp.array(False)),
        )
        answer = stage.answer
        steps = tracked.steps + jnp.minimum(tracked.newton_steps, 1)
        answer = answer._replace(
            x=tracked.point.x.where(free & ~system.seeks_value, answer.x),
            result=RESULTS.where(tracked.unsettled.any(), tracked.failure(), answer.result),
            counts=Counts(
                answer.counts.steps + steps,
                answer.counts.newton_steps + tracked.newton_steps,
                answer.counts.sweeps,
            ),
        )
        return stage._replace(answer=answer)

    start = Point(Wide.of(guess), Wide.of(jnp.ones_like(guess)))
    stage = _Stage(answer, blocks, start, sizes > 1, needed, needed)
    return lax.while_loop(lambda stage: stage.running, run, stage).answer


def _conclude(
    problem: Problem,
    system: System,
    peak: Vector,
    found: Tracked,
    goal: Goal,
    rtol: float,
    stage: _Stage,
) -> _Stage:
    """Certify the eigenvalue, pick its block, and pose the second stage."""
    tensor, diagonal, blocks = problem.tensor, problem.diagonal, system.blocks
    bracket = block_bracket(diagonal, found.ratios, problem.rounding, tensor.order, blocks)
    bracket = bracket.unless(tensor.underflowed(found.point.x, found.ratios, blocks))

    # Compare the blocks by their distance from the greatest diagonal entry, which keeps the
    # comparison exact under a diagonal that dwarfs the rest.
    quotients = found.ratios.to_float() - system.gap
    high, minus_low = blocks.max(jnp.stack([quotients, -quotients]))
    heights = jnp.clip(found.point.height.to_float(), -minus_low, high)
    drop = diagonal.max() - peak
    slack = goal.aim * (heights + drop)
    surest = (heights - drop - slack).argmax()
    dominant = ~(heights - drop + slack < (heights - drop - slack)[surest])
    core, support = choose_support(tensor, blocks, dominant, stage.first)

    node, fed = core.argmax(), support & ~core
    # A block with much slack may be chosen from just below the others. The value is then the surest
    # block's, since the nodes that the core feeds need one above their own blocks' values.
    value = jnp.maximum(*(peak[k] + heights[k] for k in (node, surest)))
    excess = jnp.maximum(*(peak[k] - diagonal + heights[k] for k in (node, surest)))
    least = jnp.maximum(slack[node], jnp.finfo(excess.dtype).tiny)
    excess = jnp.where(core, found.ratios.to_float(), jnp.maximum(excess, least))
    x = found.point.x
    exponent = jnp.where(core, x.exponent - jnp.where(core, x.exponent, ZERO_EXPONENT).max(), 0)
    mantissa = jnp.where(core, x.mantissa, 1)
    answer = Answer(
        value=jnp.clip(value, bracket.lower, bracket.upper),
        x=Wide(jnp.where(support, mantissa, 0), exponent),
        excess=excess,
        core=core,
        tied=(dominant & ~core).any(),
        lower=bracket.lower,
        upper=bracket.upper,
        result=RESULTS.where(
            bracket.is_tight(diagonal, rtol), RESULTS.successful, RESULTS.precision_exhausted
        ),
        counts=stage.answer.counts,
    )
    return _Stage(
        answer=answer,
        blocks=Blocks(jnp.where(support, node, (~support).argmax()).astype(jnp.int32)),
        start=Point(Wide(mantissa, exponent), Wide.of(jnp.where(fed, excess, 1))),
        free=fed,
        first=jnp.array(False),
        running=fed.any() & ~found.unsettled.any(),
    )

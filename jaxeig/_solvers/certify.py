"""Certification of an eigenpair from a method that computes no bounds of its own."""

import jax.numpy as jnp

from .._numerics.types import Vector
from .._numerics.wide import Wide
from .._reporting.results import RESULTS
from .._tensors.solvable import ratios
from .answer import Answer, Counts
from .base import Problem
from .bracket import Bracket, Ratios


def certify(
    problem: Problem, value: Vector, x: Vector, termination: RESULTS, counts: Counts, rtol: float
) -> Answer:
    """Bracket the true eigenvalue at |x|, and accept the pair only if the bracket confirms it.

    `termination` is how the method itself ended. If it reports a success that the bracket does not
    confirm, the result is `not_dominant`.
    """
    tensor, diagonal, blocks = problem.tensor, problem.diagonal, problem.blocks
    magnitude = jnp.where(jnp.isfinite(x), jnp.abs(x), 0)
    positive = Wide.of(jnp.maximum(magnitude, jnp.finfo(x.dtype).tiny))
    computed = ratios(tensor, positive, blocks)
    bounded = Ratios.of(tensor, positive, computed, blocks, computed.mantissa > 0, problem.rounding)
    lower, upper = bounded.quotients(diagonal, problem.rounding)
    # Each block's least quotient is a lower bound on its eigenvalue, and so on the dominant one.
    bracket = Bracket(blocks.min(lower).max(), upper.max())

    slack = rtol * jnp.maximum(jnp.abs(value), problem.diagonal_size)
    inside = (bracket.lower - slack <= value) & (value <= bracket.upper + slack)
    one_sign = (x >= 0).all() | (x <= 0).all()
    confirmed = bracket.is_tight(problem.diagonal_size, rtol) & inside & one_sign
    result = RESULTS.where(
        (termination == RESULTS.successful) & ~confirmed, RESULTS.not_dominant, termination
    )
    value = jnp.where(confirmed, jnp.clip(value, bracket.lower, bracket.upper), value)
    return Answer(
        value=value,
        x=positive,
        excess=jnp.where(blocks.is_single(), computed.to_float(), jnp.maximum(value - diagonal, 0)),
        core=jnp.ones(tensor.dim, bool),
        tied=jnp.array(False),
        lower=bracket.lower,
        upper=bracket.upper,
        result=result,
        counts=counts,
    )

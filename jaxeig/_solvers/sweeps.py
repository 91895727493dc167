"""Shifted power sweeps, kept up only while they narrow the bracket quickly.

On a well-mixed tensor they finish the solve for less than Newton's method would cost. Otherwise
their last vector starts the homotopy.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._numerics.anderson import Anderson
from .._numerics.graph import Mask
from .._tensors.base import Vector, safe_minimum
from .base import Problem


class Swept(NamedTuple):
    x: Vector  # positive on the swept nodes
    ratios: Vector  # at x
    sound: Bool[Array, ""]  # whether the ratios are free of underflow and overflow
    converged: Bool[Array, ""]
    running: Bool[Array, ""]
    allowance: Float[Array, ""]  # the spread that the next sweep has to beat
    trips: Int[Array, ""]
    spread: Float[Array, ""]
    anderson: Anderson | None


def power_step(x: Vector, growth: Vector, order: int) -> Vector:
    """`x * growth**(1 / (m - 1))`, scaled to a greatest entry of 1."""
    x = x * (
        growth if order == 2 else jnp.sqrt(growth) if order == 3 else growth ** (1 / (order - 1))
    )
    return x / x.max()


def plain_ratios(problem: Problem, x: Vector, nodes: Mask | bool = True) -> tuple[Vector, Array]:
    """`coupling(x) / x**(m - 1)` on these nodes for x <= 1, and whether nothing underflowed."""
    power = jnp.where(nodes, x ** (problem.tensor.order - 1), 1)
    ratios = problem.tensor._coupling_on_support(x) / jnp.maximum(power, safe_minimum(x.dtype))
    # Judged from the ratios: XLA would repeat a small contraction for a second use of it.
    sound = (power * x >= safe_minimum(x.dtype)) & (
        ratios * power * x >= problem.rounding.underflow
    )
    return ratios, jnp.where(nodes, sound & jnp.isfinite(ratios), True).all()


def sweep(problem: Problem, nodes: Mask, aim: float, max_sweeps: int) -> Swept:
    """Sweep the principal subtensor on `nodes`, until its ratios agree to a relative `aim`."""
    tensor, diagonal = problem.tensor, problem.diagonal
    dtype = diagonal.dtype

    def least(values: Vector) -> Array:
        return jnp.where(nodes, values, jnp.inf).min()

    lift, gap = diagonal - least(diagonal), -least(-diagonal) - diagonal
    noise = float(jnp.finfo(dtype).eps) * jnp.sqrt(problem.rounding.plain.max()) * 4
    # A Newton step costs a few sweeps with a stored Jacobian, and tens of them without one.
    rate, grace = (0.85, 12) if tensor._matrix_free else (0.6, 4)

    def step(state: Swept) -> Swept:
        growth = jnp.where(nodes, state.ratios + lift, 0)
        if problem.initial is not None:
            growth = jnp.where(state.trips == 0, nodes.astype(dtype), growth)
        anderson = state.anderson
        if anderson is not None:
            growth, anderson = anderson.improve(growth, nodes, state.spread)
        x = power_step(state.x, growth, tensor.order)
        ratios, sound = plain_ratios(problem, x, nodes)
        low, high = least(ratios - gap), -least(gap - ratios)
        spread = jnp.log1p((high - low) / least(ratios + lift))
        fast = spread < state.allowance
        converged = sound & (high - low <= jnp.where(fast, aim, jnp.maximum(aim, noise)) * low)
        return Swept(
            x=jnp.where(sound, x, state.x),
            ratios=ratios,
            sound=sound,
            converged=converged,
            running=sound & fast & ~converged & (state.trips + 1 < max_sweeps),
            allowance=jnp.minimum(state.allowance * rate, spread / rate**grace),
            trips=state.trips + 1,
            spread=spread,
            anderson=anderson,
        )

    # The row sums are the ratios at a vector of ones, so a cold start has its first sweep free.
    x = jnp.ones_like(diagonal) if problem.initial is None else problem.initial
    no, anything = jnp.array(False), jnp.array(jnp.inf, dtype)
    # Acceleration pays where a sweep is dear. A large dense tensor is mixed too well to need it.
    anderson = Anderson.start(x) if tensor._matrix_free else None
    sums = problem.inspection.row_sums
    start = Swept(x, sums, no, no, problem.valid, anything, jnp.int32(0), anything, anderson)
    return lax.while_loop(lambda state: state.running, step, start)

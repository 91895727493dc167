"""Shifted power sweeps, kept up only while they narrow the spread of the ratios quickly.

They serve the right vector and the left one. A vector may have a second axis, of tensors side by
side.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .anderson import Anderson
from .control import select
from .graph import Mask
from .wide import safe_minimum

Vector = Float[Array, " n"]
Model = Callable[[Vector], Vector]
Coupling = Callable[[Any, Vector], tuple[Vector, Model | None]]

_DEVIATIONS = 4  # k roundings typically add up to √k of them, and seldom to this many times that
_MODEL_SWEEPS = 3  # on the model after each true sweep, by when its own error dominates


class Pace(NamedTuple):
    """Sweeps go on while they shrink the spread at this rate, after a few that need not."""

    rate: float
    grace: int
    accelerated: bool


# A Newton step costs a few sweeps with a stored Jacobian, and tens of them without one.
# Acceleration pays where a sweep is dear. A large dense tensor is mixed too well to need it.
BRISK, PATIENT = Pace(0.6, 4, accelerated=False), Pace(0.85, 12, accelerated=True)


class Swept(NamedTuple):
    x: Vector  # positive on the swept nodes
    ratios: Vector  # at x
    converged: Bool[Array, ""]
    trips: Int[Array, ""]


class Start(NamedTuple):
    nodes: Mask
    diagonal: Vector
    x: Vector
    ratios: Vector  # at a vector of ones
    underflow: Vector
    noise: Float[Array, ""]  # the spread that rounding can explain
    valid: Bool[Array, ""]


class _State(NamedTuple):
    swept: Swept
    growth: Vector  # of x^{m-1} in the next sweep
    running: Bool[Array, ""]
    allowance: Float[Array, ""]  # the spread that the next sweep has to beat
    spread: Float[Array, ""]
    anderson: Anderson | None


def typical_noise(roundings: Vector) -> Float[Array, ""]:
    return float(jnp.finfo(roundings.dtype).eps) * jnp.sqrt(roundings.max()) * _DEVIATIONS


def power_step(x: Vector, growth: Vector, order: int) -> Vector:
    """`x * growth**(1 / (m - 1))`, scaled to a greatest entry of 1."""
    x = x * (
        growth if order == 2 else jnp.sqrt(growth) if order == 3 else growth ** (1 / (order - 1))
    )
    return x / x.max(axis=0, keepdims=True)


def plain_ratios(
    coupling: Vector, x: Vector, order: int, underflow: Vector, nodes: Mask | bool = True
) -> tuple[Vector, Array]:
    """`coupling / x**(m - 1)` on these nodes for x <= 1, and whether nothing underflowed."""
    power = jnp.where(nodes, x ** (order - 1), 1)
    ratios = coupling / jnp.maximum(power, safe_minimum(x.dtype))
    # Judged from the ratios: XLA would repeat a small contraction for a second use of it.
    sound = (power * x >= safe_minimum(x.dtype)) & (ratios * power * x >= underflow)
    return ratios, jnp.where(nodes, sound & jnp.isfinite(ratios), True).all(axis=0)


def run_sweeps(
    order: int,
    aim: float,
    max_sweeps: int,
    pace: Pace,
    warm: bool,
    coupling: Coupling,
    tensor: Any,
    start: Start,
) -> Swept:
    """Until the ratios agree to a relative `aim`. A `warm` start does not know its ratios."""
    nodes, diagonal = start.nodes, start.diagonal

    def least(values: Vector) -> Array:
        return jnp.where(nodes, values, jnp.inf).min(axis=0, keepdims=True)

    lift, gap = diagonal - least(diagonal), -least(-diagonal) - diagonal

    def step(state: _State) -> _State:
        last, growth, anderson = state.swept, state.growth, state.anderson
        if anderson is not None:
            growth, anderson = anderson.improve(growth, nodes, state.spread)
        x = power_step(last.x, growth, order)
        rows, model = coupling(tensor, x)
        ratios, sound = plain_ratios(rows, x, order, start.underflow, nodes)
        growth = jnp.where(nodes, ratios + lift, 0)
        low, high = least(ratios - gap)[0], -least(gap - ratios)[0]
        spread = jnp.log1p((high - low) / least(ratios + lift)[0])
        fast = spread < state.allowance
        converged = sound & (
            high - low <= jnp.where(fast, aim, jnp.maximum(aim, start.noise)) * low
        )
        following = _State(
            swept=Swept(select(sound, x, last.x), ratios, converged, last.trips + 1),
            growth=growth if model is None else _by_model(model, x, growth, lift, order),
            running=sound & fast & ~converged & (last.trips + 1 < max_sweeps),
            allowance=jnp.minimum(state.allowance * pace.rate, spread / pace.rate**pace.grace),
            spread=spread,
            anderson=anderson,
        )
        return select(state.running, following, state) if state.running.ndim else following

    no, anything = jnp.zeros_like(start.valid), jnp.full_like(start.noise, jnp.inf)
    swept = Swept(start.x, start.ratios, no, no.astype(jnp.int32))
    anderson = Anderson.start(start.x) if pace.accelerated else None
    growth = jnp.where(nodes, 1 if warm else start.ratios + lift, 0).astype(diagonal.dtype)
    state = _State(swept, growth, start.valid, anything, anything, anderson)
    return lax.while_loop(lambda state: state.running.any(), step, state).swept


def _by_model(model: Model, x: Vector, growth: Vector, lift: Vector, order: int) -> Vector:
    """The growth of x^{m-1} over a sweep and a few more on the model, where that is finite."""
    live = growth > 0

    def further(_: Array, total: Vector) -> Vector:
        y = power_step(x, total, order)
        total = jnp.where(live, total * (model(y) / y ** (order - 1) + lift), 0)
        return total / total.max()

    total = lax.fori_loop(0, _MODEL_SWEEPS, further, growth / growth.max())
    return jnp.where((((total > 0) & (total <= 1)) == live).all(), total, growth)

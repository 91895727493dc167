"""The shifted power method of Zhang, Qi, Luo and Xu, which Cui and Zhang call PTA."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from .._numerics.sweeps import plain_ratios, power_step
from .._numerics.types import Count, Flag, Scalar, Vector
from .._reporting.options import by_precision, check_count, check_number
from .._reporting.results import RESULTS
from .._runtime.stages import stage
from .answer import Answer, Counts
from .base import AbstractSolver, Goal, Problem
from .certify import certify


class _State(NamedTuple):
    x: Vector
    growth: Vector  # the factors by which the next sweep multiplies x^{m-1}
    value: Scalar
    converged: Flag
    in_range: Flag  # whether x stays positive, with no underflow or overflow
    iterations: Count


class PowerIteration(AbstractSolver):
    """Power sweeps on the tensor plus a multiple of the identity.

    It is slow on weakly coupled, periodic and localised problems, and it fails on most reducible
    ones. It is here for comparison.

    Args:
        shift: The multiple. It is raised if it would leave a diagonal entry negative. `None` picks
            one from the tensor's scale. The paper's is the greatest |diagonal entry| plus 1.
        rtol: The widest bracket that counts as success, as for `Homotopy`. The sweeps stop at a
            tenth of it. The default is 1e-11 in float64. In float32 it is 1e-3, stopping at 1e-5.
        atol: If given, stop instead when the residual's 2-norm is below it, as the paper does.
        max_steps: The limit on sweeps.
    """

    shift: float | None = eqx.field(default=None, static=True)
    rtol: float | None = eqx.field(default=None, static=True, kw_only=True)
    atol: float | None = eqx.field(default=None, static=True, kw_only=True)
    max_steps: int = eqx.field(default=50_000, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_number("shift", self.shift, low=-math.inf, optional=True)
        check_number("rtol", self.rtol, high=1, optional=True)
        check_number("atol", self.atol, optional=True)
        check_count("max_steps", self.max_steps)

    @stage
    def _solve(self, problem: Problem, goal: Goal) -> Answer:
        tensor, diagonal = problem.tensor, problem.diagonal
        rtol = by_precision(self.rtol, diagonal.dtype, double=1e-11, single=1e-3)
        tolerance = self.rtol and self.rtol / 10
        tolerance = by_precision(tolerance, diagonal.dtype, double=1e-12, single=1e-5)

        def shifted_diagonal(ratios: Vector) -> Vector:
            if self.shift is not None:
                return diagonal + jnp.maximum(float(self.shift), -diagonal.min())
            # Shift a little more than nonnegativity requires, so that a periodic tensor converges.
            return (
                diagonal
                - diagonal.min()
                + jnp.where(ratios.min() > 0, ratios.min(), ratios.max()) / 16
            )

        def step(state: _State) -> _State:
            x = power_step(state.x, state.growth, tensor.order)
            underflow = problem.rounding.underflow
            ratios, in_range = plain_ratios(tensor.coupling(x), x, tensor.order, underflow)
            low, high = (diagonal + ratios).min(), (diagonal + ratios).max()
            value = low / 2 + high / 2
            if self.atol is None:
                width = high - low
                converged = width <= tolerance * jnp.maximum(
                    jnp.abs(value), jnp.abs(diagonal).max()
                )
            else:
                power = (x / jnp.linalg.norm(x)) ** (tensor.order - 1)
                converged = jnp.linalg.norm((diagonal + ratios - value) * power) <= self.atol
            growth = ratios + shifted_diagonal(ratios)
            return _State(
                x, growth, value, converged, (in_range & (growth > 0)).all(), state.iterations + 1
            )

        def running(state: _State) -> Flag:
            return state.in_range & ~state.converged & (state.iterations < self.max_steps)

        ones = jnp.ones_like(diagonal)
        x = ones if problem.initial is None else problem.initial
        zero = jnp.int32(0)
        state = lax.while_loop(
            running, step, _State(x, ones, ones[0], jnp.array(False), problem.valid, zero)
        )
        termination = RESULTS.where(state.in_range, RESULTS.max_steps_reached, RESULTS.not_dominant)
        termination = RESULTS.where(state.converged, RESULTS.successful, termination)
        counts = Counts.of(steps=state.iterations, sweeps=state.iterations)
        return certify(problem, state.value, state.x, termination, counts, rtol)

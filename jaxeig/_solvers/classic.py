"""Algorithm 1 of Cui and Zhang (arXiv:2112.15588), as printed.

"Computing the dominant eigenpair of an essentially nonnegative tensor via a homotopy method". The
unknowns are u = (λ, x), and Newton's method is not kept inside the positive cone.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._numerics.types import Count, Flag, Scalar, Vector
from .._reporting.options import by_precision, check_count, check_number, positive_vector
from .._reporting.results import RESULTS
from .._runtime.stages import stage
from .._tensors.arrays import Numbers, per_node
from .._tensors.solvable import Solvable
from .answer import Answer, Counts
from .base import AbstractSolver, Goal, Problem
from .certify import certify

Unknowns = Float[Array, " n+1"]


class _Limits(NamedTuple):
    """The limits of `ClassicHomotopy` that are not among its options."""

    min_step: float = 1e-6  # A step in τ is never halved to less than this.
    max_corrections: int = 100  # The limit on Newton steps at one τ. The paper sets none.
    max_dim: int = 10_000  # Larger tensors are refused, because the whole Jacobian is stored.


_LIMITS = _Limits()


def homotopy(
    tensor: Solvable,
    shifted_diagonal: Vector,
    epsilon: Scalar,
    a: Vector,
    b: Vector,
    u: Unknowns,
    tau: Scalar,
) -> Unknowns:
    """H_τ(λ, x). Its target tensor is the coupling, plus the diagonal, plus ε in every entry."""
    value, x, degree = u[0], u[1:], tensor.order - 1
    target = tensor.coupling(x) + shifted_diagonal * x**degree + epsilon * x.sum() ** degree
    start = (a * (b * x).sum()) ** degree
    return jnp.append(tau * target + (1 - tau) * start - value * x**degree, (x * x).sum() - 1)


class _State(NamedTuple):
    u: Unknowns
    tau: Scalar
    step: Scalar
    easy_steps: Count  # the number of consecutive steps with at most three corrections
    steps: Count
    newton_steps: Count
    on_path: Flag  # whether the last corrector converged


class ClassicHomotopy(AbstractSolver):
    """The paper's method, with the paper's defaults. It is here for comparison.

    It can land on an eigenpair that is not the dominant one, and then it reports a failure.

    Args:
        a, b: The positive vectors of the start tensor, or scalars. The default is ones, and for
            `a` the `initial` vector if there is one.
        initial_step, max_step: The first and the longest step in τ.
        beta: The τ at which the endgame begins.
        path_tolerance, final_tolerance: The paper's ε₁ and ε₂, on the 2-norm of H along the path
            and at τ = 1. The defaults are 1e-5 and 1e-10, raised in float32 to its rounding level.
        epsilon: What is added to every entry of a reducible tensor.
        rtol: The widest bracket that confirms the pair, as for `Homotopy`. The default is 1e-4 in
            float64, since the absolute tolerances and ε leave that much, and 1e-3 in float32.
        max_steps: The limit on prediction-correction steps.
    """

    a: Numbers | None = eqx.field(default=None, converter=lambda v: positive_vector("a", v))
    b: Numbers | None = eqx.field(default=None, converter=lambda v: positive_vector("b", v))
    initial_step: float = eqx.field(default=0.1, static=True)
    max_step: float = eqx.field(default=0.4, static=True)
    beta: float = eqx.field(default=0.9999, static=True)
    path_tolerance: float | None = eqx.field(default=None, static=True)
    final_tolerance: float | None = eqx.field(default=None, static=True)
    epsilon: float = eqx.field(default=1e-9, static=True)
    rtol: float | None = eqx.field(default=None, static=True)
    max_steps: int = eqx.field(default=50_000, static=True)

    def __check_init__(self) -> None:
        for name in ("initial_step", "max_step", "epsilon"):
            check_number(name, getattr(self, name))
        for name in ("path_tolerance", "final_tolerance"):
            check_number(name, getattr(self, name), optional=True)
        check_number("beta", self.beta, high=1)
        check_number("rtol", self.rtol, high=1, optional=True)
        check_count("max_steps", self.max_steps)

    @stage
    def _solve(self, problem: Problem, goal: Goal) -> Answer:
        tensor, diagonal = problem.tensor, problem.diagonal
        if tensor.dim > _LIMITS.max_dim:
            raise ValueError(
                f"ClassicHomotopy stores its Jacobian, so it takes up to {_LIMITS.max_dim:,} "
                f"nodes, not {tensor.dim:,}. Use the default solver, `Homotopy()`."
            )
        dtype = diagonal.dtype
        guess = 1 if problem.initial is None else problem.initial
        a = per_node(guess if self.a is None else self.a, tensor.dim, "a", dtype)
        b = per_node(1 if self.b is None else self.b, tensor.dim, "b", dtype)
        alpha = jnp.abs(diagonal).max() + 1  # the paper's shift, which makes the diagonal positive
        epsilon = jnp.where(problem.blocks.is_single(), 0, self.epsilon).astype(dtype)

        def function(u: Unknowns, tau: Scalar) -> Unknowns:
            return homotopy(tensor, diagonal + alpha, epsilon, a, b, u, tau)

        # This is the start tensor's eigenpair.
        u = jnp.append((a * b).sum() ** (tensor.order - 1), a / jnp.linalg.norm(a))
        state = self._track(function, u, tensor.order, problem.valid)
        termination = RESULTS.where(state.tau == 1, RESULTS.successful, RESULTS.max_steps_reached)
        termination = RESULTS.where(state.on_path, termination, RESULTS.path_diverged)
        counts = Counts.of(state.steps, state.newton_steps)
        rtol = by_precision(self.rtol, dtype, double=1e-4, single=1e-3)
        return certify(problem, state.u[0] - alpha, state.u[1:], termination, counts, rtol)

    def _track(
        self,
        function: Callable[[Unknowns, Scalar], Unknowns],
        u: Unknowns,
        order: int,
        valid: Array,
    ) -> _State:
        """Follow the path to τ = β, and then take the endgame's single step to τ = 1."""
        dtype = u.dtype
        single_precision = jnp.finfo(dtype).bits < 64

        def tolerance(given: float | None, default: float, u: Unknowns) -> Scalar | float:
            if given is not None or not single_precision:
                return given or default
            # In float32 the paper's absolute tolerance can be below the rounding error of H.
            size = jnp.abs(u[0]) * jnp.linalg.norm(u[1:] ** (order - 1)) + 1
            return jnp.maximum(default, 16 * float(jnp.finfo(dtype).eps) * size)

        def correct(u: Unknowns, tau: Scalar) -> tuple[Unknowns, Array, Array]:
            """Return Newton's result at this τ, its step count, and whether it converged."""

            def is_close(u: Unknowns, residual: Unknowns) -> Flag:
                final = tolerance(self.final_tolerance, 1e-10, u)
                limit = jnp.where(tau == 1, final, tolerance(self.path_tolerance, 1e-5, u))
                return jnp.linalg.norm(residual) <= limit

            def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                u, residual, count = carry
                u = u - jnp.linalg.solve(jax.jacfwd(function)(u, tau), residual)
                return u, function(u, tau), count + 1

            def running(carry: tuple[Array, Array, Array]) -> Flag:
                u, residual, count = carry
                return (
                    ~is_close(u, residual)
                    & jnp.isfinite(residual).all()
                    & (count < _LIMITS.max_corrections)
                )

            u, residual, count = lax.while_loop(
                running, newton, (u, function(u, tau), jnp.int32(0))
            )
            return u, count, is_close(u, residual)

        def step(state: _State) -> _State:
            tau = jnp.where(
                state.tau >= self.beta, 1, jnp.minimum(state.tau + state.step, self.beta)
            )
            by_u, by_tau = jax.jacfwd(function, (0, 1))(state.u, state.tau)
            predicted = state.u - (tau - state.tau) * jnp.linalg.solve(by_u, by_tau)
            u, count, on_path = correct(predicted, tau)
            # Halve the step after more than three corrections, and double it after two consecutive
            # steps that needed no more than three.
            easy_steps = jnp.where(count > 3, 0, state.easy_steps + 1)
            length = jnp.where(
                count > 3, state.step / 2, jnp.where(easy_steps >= 2, 2 * state.step, state.step)
            )
            length = jnp.clip(length, _LIMITS.min_step, self.max_step)
            return _State(
                u, tau, length, easy_steps, state.steps + 1, state.newton_steps + count, on_path
            )

        def running(state: _State) -> Flag:
            return state.on_path & (state.tau < 1) & (state.steps < self.max_steps)

        first, zero = jnp.array(min(self.initial_step, self.max_step), dtype), jnp.int32(0)
        return lax.while_loop(
            running, step, _State(u, jnp.zeros((), dtype), first, zero, zero, zero, valid)
        )

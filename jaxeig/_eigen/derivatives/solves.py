"""The linear solves with M, in a form that JAX can differentiate again."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._linear.base import Solved
from ..._linear.choice import Method, choose
from ..._linear.dense import DenseLU
from ..._linear.operators import pinned, transposed
from ..._numerics.graph import node_numbers
from ..._numerics.types import Flag, Mask, Vector
from ..._numerics.wide import Wide
from ..._reporting.errors import unless_stalled
from ..._reporting.results import RESULTS
from ..._runtime.sharding import unchecked
from ..._runtime.tangents import constant
from ..._solvers.answer import Answer
from .adjoint import LeftVector, find_left, iterate_left, known_left
from .linearised import Linearised


class LinearOptions(NamedTuple):
    method: Method  # the choice of linear solver
    throw: bool  # whether a stalled linear solve raises an error, rather than giving NaN
    # If this is given, w comes from power iteration alone, with at most this many sweeps.
    max_sweeps: int | None = None

    @staticmethod
    def of(solver: Any, throw: bool) -> "LinearOptions":
        return LinearOptions(
            solver._linear_method, throw, solver.max_steps if solver._only_iterates else None
        )


def left_vector(
    system: Linearised, answer: Answer, resolve_tail: bool, options: LinearOptions
) -> tuple[Wide, Array]:
    """Return w for the unscaled rows, up to a factor, and a node where w x^{m-1} is large."""
    fixed, answer = constant((system, answer))
    if options.max_sweeps is None or system.tensor.symmetric:
        left = unchecked(find_left, fixed, options.method, answer.is_from_sweeps(), resolve_tail)
    elif answer.left is None:
        left = unchecked(iterate_left, fixed, options.max_sweeps)
    else:
        left = unchecked(known_left, fixed, answer.left)
    if system.tensor.symmetric:
        return system.x(), left.pin
    scaled = system.rescaled(left.exponent)
    return Wide.factor(
        _implicit_left(scaled, left, options=options), -scaled.row_exponents()
    ), left.pin


@eqx.filter_custom_jvp
def _implicit_left(system: Linearised, left: LeftVector, *, options: LinearOptions) -> Vector:
    """w for the scaled rows, as a function of the system. Its derivative keeps the pin fixed."""
    w = jnp.minimum(left.flux * (1 / system.diagonal_terms()), jnp.finfo(left.flux.dtype).max)
    if options.max_sweeps is None:
        return _check_convergence(system, w, left.solved, options)
    return unless_stalled(w, left.solved, options.throw, RESULTS.not_converged)


@_implicit_left.def_jvp
@jax.default_matmul_precision("highest")
def _left_jvp(primals: tuple, tangents: tuple, *, options: LinearOptions) -> tuple[Vector, Vector]:
    system, left = primals
    w = _implicit_left(system, left, options=options)
    _, change = eqx.filter_jvp(lambda s: transposed(s.product())(w), (system,), (tangents[0],))
    free = system.scaling.unknown & (node_numbers(len(w)) != left.pin)
    return w, solve_pinned_system(system, free, -change, True, options)


def solve_pinned_system(
    system: Linearised, free: Mask, rhs: Vector, transpose: bool, options: LinearOptions
) -> Vector:
    """Solve with the pinned M, in a way that JAX can differentiate and transpose."""
    fixed = constant(system)

    def solve_once(system: Linearised, rhs: Vector, free: Mask, transpose: bool) -> Solved:
        return system.matrix(options.method, 1 / system.diagonal_terms()).solve(
            rhs, free, transpose
        )

    def solver(transpose: bool) -> Callable[[Any, Vector], Vector]:
        def solve(_: Any, rhs: Vector) -> Vector:
            found = unchecked(solve_once, fixed, rhs, free, transpose)
            # Along a chain of zero components, the true solution can be beyond the range of floats.
            value = jnp.where(fixed.at.mantissa > 0, found.value, clip_overflow(found.value))
            return _check_convergence(system, value, found.converged, options)

        return solve

    product = pinned(system.product(), free)
    product = transposed(product) if transpose else product
    return lax.custom_linear_solve(
        product, jnp.where(free, rhs, 0), solver(transpose), solver(not transpose)
    )


def clip_overflow(vector: Vector) -> Vector:
    """Replace huge, infinite and NaN entries by a large number, whose product with 0 is 0."""
    large = float(jnp.finfo(vector.dtype).max) / 2**16
    return jnp.where(jnp.abs(vector) < large, vector, jnp.where(vector < 0, -large, large))


def _check_convergence(
    system: Linearised, vector: Vector, solved: Flag, options: LinearOptions
) -> Vector:
    """Apply `unless_stalled`, except with the dense solver, which cannot stall."""
    if isinstance(choose(options.method, system.tensor.tags()), DenseLU):
        return vector
    return unless_stalled(vector, solved, options.throw)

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
from ..._runtime.batches import unless
from ..._runtime.reductions import greatest
from ..._runtime.sharding import unchecked
from ..._runtime.tangents import constant
from ..._solvers.answer import Answer
from ..._solvers.base import AbstractSolver
from ..._tensors.small import is_large_function
from .adjoint import LeftVector, find_left, iterate_left, known_left
from .linearised import Linearised
from .transposed import left_by_transpose


class LinearOptions(NamedTuple):
    solver: AbstractSolver  # the one that found the answer
    throw: bool  # whether a solve that does not converge raises an error, rather than giving NaN

    @property
    def method(self) -> Method:
        return self.solver._linear_method


def left_vector(
    system: Linearised, answer: Answer, resolve_tail: bool, options: LinearOptions
) -> tuple[Wide, Array]:
    """Return w for the unscaled rows, up to a factor, and a node where w x^{m-1} is large."""
    left = unchecked(_find_left, *constant((system, answer)), resolve_tail, options)
    if system.tensor.symmetric:
        return system.x(), left.pin
    scaled = system.rescaled(left.exponent)
    w = _implicit_left(scaled, left, options=options)
    return Wide.factor(w, -scaled.row_exponents()), left.pin


def _find_left(
    system: Linearised, answer: Answer, resolve_tail: bool, options: LinearOptions
) -> LeftVector:
    """Choose a method for w that suits the tensor, and the solver that found x."""
    tensor, solver = system.tensor, options.solver
    if not tensor.symmetric:
        stopping = solver._stopping(tensor.dtype)
        if answer.left is not None:
            return known_left(system, answer.left)
        if is_large_function(tensor) and options.method == "auto":
            return left_by_transpose(system, answer.tied, stopping, solver._only_iterates)
        if solver._only_iterates:
            return iterate_left(system, stopping.max_steps)
    arguments = system, options.method, answer.is_from_sweeps(), resolve_tail
    if answer.flux is None:
        left = find_left(*arguments)
    else:
        pin, found = lax.argmax(answer.flux, 0, jnp.int32), greatest(answer.flux > 0)
        known = LeftVector(answer.flux, system.scaling.exponent, pin, found)
        left = unless(found, known, find_left, *arguments)
    return left if _may_stall(system, options) else left._replace(solved=None)


@eqx.filter_custom_jvp
def _implicit_left(system: Linearised, left: LeftVector, *, options: LinearOptions) -> Vector:
    """w for the scaled rows, as a function of the system. Its derivative keeps the pin fixed."""
    w = jnp.minimum(left.flux * (1 / system.diagonal_terms()), jnp.finfo(left.flux.dtype).max)
    if options.solver._only_iterates:
        return unless_stalled(w, left.solved, options.throw, RESULTS.not_converged)
    if is_large_function(system.tensor):
        return unless_stalled(w, left.solved, options.throw, RESULTS.no_left_vector)
    return unless_stalled(w, left.solved, options.throw)


@_implicit_left.def_jvp
@jax.default_matmul_precision("highest")
def _left_jvp(primals: tuple, tangents: tuple, *, options: LinearOptions) -> tuple[Vector, Vector]:
    system, left = primals
    w = _implicit_left(system, left, options=options)
    _, change = eqx.filter_jvp(lambda s: transposed(s.product())(w), (system,), (tangents[0],))
    free = system.scaling.unknown & (node_numbers(len(w)) != left.pin)
    return w, solve_pinned_system(system, free, -change, True, options)


def solve_pinned_system(
    system: Linearised,
    free: Mask,
    rhs: Vector,
    transpose: bool,
    options: LinearOptions,
    regular: Flag | None = None,
) -> Vector:
    """Solve with the pinned M, in a way that JAX can differentiate and transpose.

    If `regular` is false, M is known to be singular, and the solve fails.
    """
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
            converged = found.converged if _may_stall(system, options) else None
            value = unless_stalled(value, regular, options.throw, RESULTS.tied_blocks)
            return unless_stalled(value, converged, options.throw)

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


def _may_stall(system: Linearised, options: LinearOptions) -> bool:
    return not isinstance(choose(options.method, system.tensor.tags()), DenseLU)

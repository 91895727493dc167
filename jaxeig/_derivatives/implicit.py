"""Implicit derivatives of an eigenpair. Nothing here differentiates through an iteration.

With `M dx + c dλ = b` as in `linearised.py`, and w the left null vector of M,

    dλ = w·b / w·c,    dx = M⁻¹ (b - c dλ).

Each rule is written in terms of functions that have such a rule, which gives every higher order.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._linear.base import Solved
from .._linear.choice import Method, choose
from .._linear.dense import DenseLU
from .._linear.operators import pinned, transposed
from .._numerics.control import anywhere, constant, select
from .._numerics.sharding import unchecked
from .._numerics.wide import ldexp
from .._solution import RESULTS, Answer
from .._tensors.base import Vector
from .._tensors.solvable import Solvable
from .linearised import Frame, Left, Linearised, Variables


class Options(NamedTuple):
    method: Method  # for the linear solves
    throw: bool  # whether one that stalls raises


@eqx.filter_custom_jvp
def implicit_pair(tensor: Solvable, answer: Answer, *, options: Options, vector: bool) -> Variables:
    """The answer's variables as a function of the tensor. Without `vector`, only λ is right."""
    return Variables(answer.value, answer.x.mantissa, answer.excess)


@implicit_pair.def_jvp
@jax.default_matmul_precision("highest")
def _pair_jvp(
    primals: tuple, tangents: tuple, *, options: Options, vector: bool
) -> tuple[Variables, Variables]:
    tensor, answer = primals
    at = implicit_pair(tensor, answer, options=options, vector=True)
    system = Linearised(tensor, at, Frame.of(constant(answer), tensor.order))
    mixes = answer.counts.newton_steps == 0
    left = unchecked(Linearised.find_left, constant(system), options.method, mixes)
    w, c = _left_vector(system, left, options), system.column()

    def parts(tensor: Solvable) -> tuple[Vector, Vector]:
        return system._replace(tensor=tensor).residual(), tensor.diagonal()

    _, changes = eqx.filter_jvp(parts, (tensor,), (tangents[0],))
    b, d_diagonal = (jnp.zeros_like(c) if change is None else change for change in changes)
    # Sum the weights at a size near 1, so that their square stays in range at the second order.
    size = system.frame.size[left.pin]
    mass = w * ldexp(c, size)
    total = jnp.where(answer.core.any(), mass.sum(), 1)
    shares, coupled = mass / total, (ldexp(w / total, size) * b).sum()
    d_value = (shares * d_diagonal).sum() + coupled
    if not vector:
        return at, Variables(d_value, jnp.zeros_like(c), d_value - d_diagonal)

    # λ may follow one row almost exactly, and what is left of that row's change is then rounding.
    # So λ - d is measured from its diagonal entry, and its right-hand side comes from w·rhs = 0.
    leader = (shares > 1 / 2) & (jnp.arange(len(c)) == shares.argmax())
    relative = jnp.where(leader, 0, d_diagonal - jnp.where(leader, d_diagonal, 0).sum())
    d_excess = (shares * relative).sum() + coupled - relative
    others = jnp.where(leader, 0, b - c * d_excess)
    rhs = jnp.where(leader, -(w * others).sum() / jnp.where(leader, w, 1), others)
    return at, Variables(d_value, _solve(system, left, rhs, False, options), d_excess)


def implicit_value(tensor: Solvable, answer: Answer, options: Options) -> Float[Array, ""]:
    """The eigenvalue as a function of the tensor, with a `jax.custom_vjp`."""
    arrays, static = eqx.partition((tensor, answer), eqx.is_array)

    def value(arrays: Any) -> Float[Array, ""]:
        return implicit_pair(*eqx.combine(arrays, static), options=options, vector=False).value

    # The forward pass calls the function with the JVP, so `jax.hessian` can differentiate it.
    with_vjp = jax.custom_vjp(value)
    with_vjp.defvjp(lambda arrays: jax.vjp(value, arrays), lambda pullback, bar: pullback(bar))
    return with_vjp(arrays)


def _left_vector(system: Linearised, left: Left, options: Options) -> Vector:
    if system.tensor.symmetric:
        return system.mirrored(left.pin)
    return _implicit_left(system, left, options=options)


@eqx.filter_custom_jvp
def _implicit_left(system: Linearised, left: Left, *, options: Options) -> Vector:
    return _checked(system, left.vector, left.solved, options)


@_implicit_left.def_jvp
@jax.default_matmul_precision("highest")
def _left_jvp(primals: tuple, tangents: tuple, *, options: Options) -> tuple[Vector, Vector]:
    system, left = primals
    w = _implicit_left(system, left, options=options)
    _, change = eqx.filter_jvp(lambda s: transposed(s.product())(w), (system,), (tangents[0],))
    return w, _solve(system, left, -change, True, options)


def _solve(
    system: Linearised, left: Left, rhs: Vector, transpose: bool, options: Options
) -> Vector:
    """Solve with the pinned M, in a way that JAX can differentiate and transpose."""
    free, fixed = left.free(), constant(system)

    def solver(transpose: bool) -> Callable[[Any, Vector], Vector]:
        def solve(_: Any, rhs: Vector) -> Vector:
            solved = unchecked(_solve_once, fixed, left, rhs, transpose, options.method)
            return _checked(system, *solved, options)

        return solve

    product = pinned(system.product(), free)
    product = transposed(product) if transpose else product
    return lax.custom_linear_solve(
        product, jnp.where(free, rhs, 0), solver(transpose), solver(not transpose)
    )


def _solve_once(
    system: Linearised, left: Left, rhs: Vector, transpose: bool, method: Method
) -> Solved:
    """If a chain of zero components overflows, solve again without them, as `find_left` does."""
    product, support = system.product(once=True), system.at.mantissa > 0
    if system.tensor.order > 2:  # where they have no derivative
        return system.solver(left, product, method)(rhs, transpose)

    def attempt(carry: tuple[Solved, Array, Array]) -> tuple[Solved, Array, Array]:
        solved, needed, trips = carry
        kept = support | (trips == 0)
        solve = system.solver(left._replace(unknown=left.unknown & kept), product, method)
        solved = select(needed, solve(jnp.where(kept, rhs, 0), transpose), solved)
        return solved, ~jnp.isfinite(solved[0]).all() & ~support.all(), trips + 1

    start = Solved(rhs, jnp.array(True)), jnp.array(True), jnp.int32(0)
    return lax.while_loop(lambda c: anywhere(c[1]) & (c[2] < 2), attempt, start)[0]


def _checked(
    system: Linearised, vector: Vector, solved: Bool[Array, ""], options: Options
) -> Vector:
    if isinstance(choose(options.method, system.tensor.tags()), DenseLU):
        return vector
    return unless_stalled(vector, solved, options.throw)


def unless_stalled(vector: Vector, solved: Bool[Array, ""], throw: bool) -> Vector:
    """A stalled linear solve is never taken for a derivative: it raises, or gives NaN."""
    if throw:
        return unchecked(eqx.error_if, vector, ~solved, RESULTS[RESULTS.linear_solve_stalled])
    return jnp.where(solved, vector, jnp.nan)

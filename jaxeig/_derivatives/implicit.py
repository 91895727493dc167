"""Implicit derivatives of an eigenpair. Nothing here differentiates through an iteration.

With `M dx + c dλ = b` as in `linearised.py`, and w the left null vector of M,

    dλ = w·b / w·c,    dx = M⁻¹ (b - c dλ).

Each derivative rule calls only functions that are themselves differentiable, so derivatives of
every order are available.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._errors import one_unless_failed
from .._linear.base import Solved
from .._linear.choice import Method, choose
from .._linear.dense import DenseLU
from .._linear.operators import pinned, transposed
from .._numerics.graph import Mask, node_numbers
from .._numerics.wide import ZERO_EXPONENT, Wide, ldexp, power_of_two
from .._runtime.control import constant
from .._runtime.sharding import equally_varying, unchecked
from .._solution import RESULTS, Answer
from .._tensors.base import Vector
from .._tensors.solvable import Solvable
from .adjoint import LeftVector, find_left
from .linearised import OMITTED_ROW, Linearised, Scaling, Variables

Scalar = Float[Array, ""]


class Options(NamedTuple):
    method: Method  # the choice of linear solver
    throw: bool  # whether a stalled linear solve raises an error, rather than giving NaN


def implicit_value(tensor: Solvable, answer: Answer, options: Options) -> Scalar:
    """The eigenvalue as a function of the tensor, with a `jax.custom_vjp`.

    JAX refuses forward mode on a `custom_vjp`, so a `custom_jvp` around it supplies that.
    """

    def with_vjp(varied: Any, fixed: Any) -> Scalar:
        arrays, static = eqx.partition(fixed, eqx.is_array)

        def value(varied: Any, arrays: Any) -> Scalar:
            tensor, answer = eqx.combine(varied, arrays, static)
            return implicit_pair(tensor, answer, options=options, vector=False).value

        # The forward pass calls the function with the JVP, so `jax.hessian` can differentiate it.
        function = jax.custom_vjp(value)
        function.defvjp(
            lambda varied, arrays: jax.vjp(lambda varied: value(varied, arrays), varied),
            lambda pullback, cotangent: (*pullback(cotangent), None),
        )
        return function(varied, arrays)

    @eqx.filter_custom_jvp
    def with_both(inputs: Any) -> Scalar:
        return with_vjp(*eqx.partition(inputs, False))

    @with_both.def_jvp
    def tangent(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
        value, gradient = jax.value_and_grad(with_vjp)(*split_by_tangent(primals[0], tangents[0]))
        return value, inner_product(gradient, tangents[0], value.dtype)

    return with_both((tensor, answer))


def split_by_tangent(primal: Any, tangent: Any) -> tuple[Any, Any]:
    """Partition a PyTree into the leaves that have a tangent and the others.

    A gradient is taken in the first part alone, since a user's code need not be differentiable in
    the constants that it closes over.
    """
    primal = equally_varying(primal)
    leaves, tree = jax.tree.flatten(primal, lambda leaf: leaf is None)
    changes = jax.tree.leaves(tangent, lambda leaf: leaf is None)
    varies = [change is not None and eqx.is_inexact_array(change) for change in changes]
    pairs = list(zip(leaves, varies, strict=True))
    varied = tree.unflatten(leaf if chosen else None for leaf, chosen in pairs)
    return varied, tree.unflatten(None if chosen else leaf for leaf, chosen in pairs)


def inner_product(gradient: Any, tangent: Any, dtype: Any) -> Scalar:
    """The inner product of two PyTrees, in which `None` stands for zero."""
    limit, total = jnp.finfo(dtype).max, jnp.zeros((), dtype)
    leaves = (jax.tree.leaves(tree, lambda leaf: leaf is None) for tree in (gradient, tangent))
    for slope, change in zip(*leaves, strict=True):
        if slope is not None and change is not None:
            # An infinite slope times a change of 0 would be NaN.
            slope = jnp.where(slope > limit, limit, jnp.where(slope < -limit, -limit, slope))
            total += (slope * change).sum().astype(dtype)
    return total


@eqx.filter_custom_jvp
def implicit_pair(tensor: Solvable, answer: Answer, *, options: Options, vector: bool) -> Variables:
    """The answer's variables as a differentiable function of the tensor.

    If `vector` is false, the derivative of x is not computed, and only that of λ may be used.
    """
    return Variables(answer.value, answer.x.mantissa, answer.excess)


@implicit_pair.def_jvp
@jax.default_matmul_precision("highest")
def _pair_jvp(
    primals: tuple, tangents: tuple, *, options: Options, vector: bool
) -> tuple[Variables, Variables]:
    (tensor, answer), d_tensor = primals, tangents[0]
    at = implicit_pair(tensor, answer, options=options, vector=True)
    system = Linearised(tensor, at, unchecked(Scaling.of, constant(answer), tensor.order))
    # If the solve took no Newton steps, power iteration alone found x.
    well_mixed = answer.counts.by_name()["newton_steps"] == 0
    w, pin = left_vector(system, well_mixed, tensor.tags().dense, options)
    scaling, x = system.scaling, system.x()

    # Each row's share of w·c is the derivative of λ in its diagonal entry. Invalid input has an
    # empty core, and gets shares of zero.
    products = w.times(x.power(tensor.order - 1))
    max_exponent = jnp.where(products.mantissa > 0, products.exponent, ZERO_EXPONENT).max()
    max_exponent = jnp.where(scaling.core.any(), max_exponent, 0)
    products = ldexp(products.mantissa, products.exponent - max_exponent)
    scale = 1 / jnp.where(scaling.core.any(), products.sum(), 1)
    shares, d_diagonal = products * scale, _tangent(lambda t: t.diagonal(), tensor, d_tensor)

    # Each row is scaled by its own component of w, so that no intermediate factor is out of range
    # unless the gradient itself is. If λ - d is large at the pin, the terms are also scaled down.
    pin_exponent = jnp.maximum(scaling.excess_exponent[pin], 0)
    row_exponents = jnp.where(
        scaling.unknown, max_exponent + pin_exponent - w.exponent, OMITTED_ROW
    )
    d_coupling = _tangent(
        lambda t: t.scaled_coupling(x, scaling.blocks, row_exponents), tensor, d_tensor
    )
    d_from_coupling = (w.mantissa * scale * d_coupling).sum()
    d_from_coupling *= power_of_two(pin_exponent, d_coupling.dtype)
    d_value = (shares * d_diagonal).sum() + d_from_coupling
    if not vector:
        return at, Variables(d_value, jnp.zeros_like(shares), d_value - d_diagonal)

    # If one row has nearly all the share, λ changes almost exactly as its diagonal entry does, and
    # the difference between the two changes would be mostly rounding error. So diagonal changes are
    # measured relative to that row's, and its right-hand side is recovered from w·rhs = 0.
    nodes = node_numbers(tensor.dim)
    main_row = (shares > 1 / 2) & (nodes == lax.argmax(shares, 0, jnp.int32))
    d_relative = jnp.where(main_row, 0, d_diagonal - jnp.where(main_row, d_diagonal, 0).sum())
    d_excess = (shares * d_relative).sum() + d_from_coupling - d_relative
    b = _tangent(lambda t: system._replace(tensor=t).residual(), tensor, d_tensor)
    other_rhs = jnp.where(main_row, 0, b - system.column() * d_excess)
    exponent = w.exponent + system.row_exponents()
    scaled_w = _clip_overflow(ldexp(w.mantissa, exponent - exponent[pin]))
    main_rhs = -(scaled_w * other_rhs).sum() / jnp.where(main_row, scaled_w, 1)
    rhs = jnp.where(main_row, main_rhs, other_rhs)
    d_mantissa = _solve(system, scaling.unknown & (nodes != pin), rhs, False, options)
    return at, Variables(d_value, d_mantissa, d_excess)


def _tangent(function: Callable[[Solvable], Vector], tensor: Solvable, change: Any) -> Vector:
    """The directional derivative of a function of the tensor, with zeros in place of `None`."""
    output, tangent = eqx.filter_jvp(function, (tensor,), (change,))
    return jnp.zeros_like(output) if tangent is None else tangent


def left_vector(
    system: Linearised, well_mixed: Bool[Array, ""], resolve_tail: bool, options: Options
) -> tuple[Wide, Array]:
    """Return w for the unscaled rows, up to a factor, and a node where w x^{m-1} is large."""
    left = unchecked(find_left, constant(system), options.method, well_mixed, resolve_tail)
    if system.tensor.symmetric:
        return system.x(), left.pin
    scaled = system.rescaled(left.exponent)
    return Wide.factor(
        _implicit_left(scaled, left, options=options), -scaled.row_exponents()
    ), left.pin


@eqx.filter_custom_jvp
def _implicit_left(system: Linearised, left: LeftVector, *, options: Options) -> Vector:
    """w for the scaled rows, as a function of the system. Its derivative keeps the pin fixed."""
    w = jnp.minimum(left.flux * (1 / system.diagonal_terms()), jnp.finfo(left.flux.dtype).max)
    return _check_convergence(system, w, left.solved, options)


@_implicit_left.def_jvp
@jax.default_matmul_precision("highest")
def _left_jvp(primals: tuple, tangents: tuple, *, options: Options) -> tuple[Vector, Vector]:
    system, left = primals
    w = _implicit_left(system, left, options=options)
    _, change = eqx.filter_jvp(lambda s: transposed(s.product())(w), (system,), (tangents[0],))
    free = system.scaling.unknown & (node_numbers(len(w)) != left.pin)
    return w, _solve(system, free, -change, True, options)


def _solve(
    system: Linearised, free: Mask, rhs: Vector, transpose: bool, options: Options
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
            value = jnp.where(fixed.at.mantissa > 0, found.value, _clip_overflow(found.value))
            return _check_convergence(system, value, found.converged, options)

        return solve

    product = pinned(system.product(), free)
    product = transposed(product) if transpose else product
    return lax.custom_linear_solve(
        product, jnp.where(free, rhs, 0), solver(transpose), solver(not transpose)
    )


def _clip_overflow(vector: Vector) -> Vector:
    """Replace huge, infinite and NaN entries by a large number, whose product with 0 is 0."""
    large = float(jnp.finfo(vector.dtype).max) / 2**16
    return jnp.where(jnp.abs(vector) < large, vector, jnp.where(vector < 0, -large, large))


def _check_convergence(
    system: Linearised, vector: Vector, solved: Bool[Array, ""], options: Options
) -> Vector:
    """Apply `unless_stalled`, except with the dense solver, which cannot stall."""
    if isinstance(choose(options.method, system.tensor.tags()), DenseLU):
        return vector
    return unless_stalled(vector, solved, options.throw)


def unless_stalled(vector: Vector, solved: Bool[Array, ""], throw: bool) -> Vector:
    """Return the vector if its linear solve converged. Otherwise raise an error, or give NaN."""
    if throw:
        result = RESULTS.where(solved, RESULTS.successful, RESULTS.linear_solve_stalled)
        return vector * unchecked(one_unless_failed, result).astype(vector.dtype)
    return jnp.where(solved, vector, jnp.nan)

"""Implicit derivatives of an eigenpair. Nothing here differentiates through an iteration.

With x and w the right and the left vector, and `M dx + c dλ = b` as in `linearised.py`,

    dλ = w · (dA x^{m-1}) / (w · x^{m-1}),    dx = M⁻¹ (b - c dλ).

Each rule calls only functions that are themselves differentiable, so derivatives of every order
are available.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._numerics.graph import node_numbers
from ..._numerics.types import Scalar
from ..._numerics.wide import Wide, ldexp
from ..._runtime.sharding import unchecked
from ..._runtime.tangents import constant, inner_product, split_by_tangent, tangent_of
from ..._solvers.answer import Answer
from ..._solvers.support import has_one_source
from ..._tensors.solvable import Solvable
from .linearised import Linearised, PairVariables, Scaling
from .quotient import Quotient
from .solves import LinearOptions, clip_overflow, left_vector, solve_pinned_system


@functools.partial(jax.custom_vjp, nondiff_argnums=(2, 3))
def _eigenvalue(varied: Any, fixed: Any, static: Any, options: LinearOptions) -> Scalar:
    """The known eigenvalue. The first three arguments are a partition of (tensor, answer)."""
    return eqx.combine(varied, fixed, static)[1].value


def _forward(varied: Any, fixed: Any, static: Any, options: LinearOptions) -> tuple[Scalar, tuple]:
    """Find x and w."""
    tensor, answer = eqx.combine(varied, fixed, static)
    system, w, pin = _both_vectors(tensor, answer, options)
    return system.at.value, (Quotient.of(system, w, pin), varied, fixed)


def _backward(static: Any, options: LinearOptions, saved: tuple, cotangent: Scalar) -> tuple:
    """Pull w back through the contraction at x."""
    quotient, varied, fixed = saved
    _, pullback = jax.vjp(lambda varied: quotient(eqx.combine(varied, fixed, static)[0]), varied)
    return *pullback(cotangent), None


_eigenvalue.defvjp(_forward, _backward)


@eqx.filter_custom_jvp
def implicit_value(tensor: Solvable, answer: Answer, *, options: LinearOptions) -> Scalar:
    """The eigenvalue as a function of the tensor, whose gradient is the `custom_vjp` above.

    JAX refuses forward mode on a `custom_vjp`. So this wrapper takes the inner product of that
    gradient with the tangent, and both modes go through it.
    """
    return answer.value


@implicit_value.def_jvp
@jax.default_matmul_precision("highest")
def _value_jvp(primals: tuple, tangents: tuple, *, options: LinearOptions) -> tuple[Scalar, Scalar]:
    varied, rest = split_by_tangent(primals, tangents)
    fixed, static = eqx.partition(rest, eqx.is_array)
    value, gradient = jax.value_and_grad(_eigenvalue)(varied, fixed, static, options)
    return value, inner_product(gradient, tangents, value.dtype)


def rayleigh_quotient(tensor: Solvable, answer: Answer, options: LinearOptions) -> Quotient:
    """A function of a tensor that has the eigenvalue's first derivative at this tensor."""
    return Quotient.of(*_both_vectors(tensor, answer, options))


def _both_vectors(
    tensor: Solvable, answer: Answer, options: LinearOptions
) -> tuple[Linearised, Wide, Array]:
    """Return the equations linearised at x, the left vector w, and the pin that both hold fixed."""
    at = implicit_pair(tensor, answer, options=options)
    scaling = unchecked(Scaling.of, constant(answer), tensor.order, tensor.tags().applied)
    system = Linearised(tensor, at, scaling)
    return system, *left_vector(system, answer, tensor.tags().dense, options)


@eqx.filter_custom_jvp
def implicit_pair(tensor: Solvable, answer: Answer, *, options: LinearOptions) -> PairVariables:
    """The answer's variables as a differentiable function of the tensor."""
    return PairVariables(answer.value, answer.x.mantissa, answer.excess)


@implicit_pair.def_jvp
@jax.default_matmul_precision("highest")
def _pair_jvp(
    primals: tuple, tangents: tuple, *, options: LinearOptions
) -> tuple[PairVariables, PairVariables]:
    (tensor, answer), change = primals, tangents[0]
    system, w, pin = _both_vectors(tensor, answer, options)
    quotient, nodes = Quotient.of(system, w, pin), node_numbers(tensor.dim)
    shares, d_diagonal = quotient.shares, tangent_of(lambda t: t.diagonal(), tensor, change)
    d_from_coupling = tangent_of(quotient.of_coupling, tensor, change)
    d_value = (shares * d_diagonal).sum() + d_from_coupling

    # If one row has nearly all the share, λ changes almost exactly as its diagonal entry does, and
    # the difference between the two changes would be mostly rounding error. So diagonal changes are
    # measured relative to that row's, and its right-hand side is recovered from w·rhs = 0.
    main_row = (shares > 1 / 2) & (nodes == lax.argmax(shares, 0, jnp.int32))
    d_relative = jnp.where(main_row, 0, d_diagonal - jnp.where(main_row, d_diagonal, 0).sum())
    d_excess = (shares * d_relative).sum() + d_from_coupling - d_relative
    b = tangent_of(lambda t: system._replace(tensor=t).residual(), tensor, change)
    other_rhs = jnp.where(main_row, 0, b - system.column() * d_excess)
    exponent = w.exponent + system.row_exponents()
    scaled_w = clip_overflow(ldexp(w.mantissa, exponent - exponent[pin]))
    main_rhs = -(scaled_w * other_rhs).sum() / jnp.where(main_row, scaled_w, 1)
    rhs = jnp.where(main_row, main_rhs, other_rhs)
    free = system.scaling.unknown & (nodes != pin)
    regular = unchecked(has_one_source, *constant((tensor, answer)))
    d_mantissa = solve_pinned_system(system, free, rhs, False, options, regular)
    return system.at, PairVariables(d_value, d_mantissa, d_excess)

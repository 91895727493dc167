"""Lineax's linear operators as tensors. Lineax is imported only by those who have one."""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from .._numerics.types import Vector
from .._tensors.arrays import real_array
from .._tensors.base import AbstractTensor
from .._tensors.dense.tensor import DenseTensor
from .._tensors.functions.operator import Operator


def from_lineax(operator: Any) -> AbstractTensor:
    lineax = sys.modules["lineax"]
    if isinstance(operator, lineax.MatrixLinearOperator):
        return DenseTensor(real_array(operator.matrix, "The tensor"))
    like, output = operator.in_structure(), operator.out_structure()
    if jax.tree.map(lambda a: a.shape, like) != jax.tree.map(lambda a: a.shape, output):
        raise ValueError(
            f"The operator must keep the structure of its argument, {like}, but returns {output}."
        )
    _, unflatten = ravel_pytree(jax.tree.map(jnp.zeros_like, like))
    diagonal, rest = _split(operator, unflatten)
    return Operator(
        lambda x: unflatten(rest(ravel_pytree(x)[0])),
        like,
        diagonal=diagonal,
        symmetric=lineax.is_symmetric(operator),
    )


def _split(operator: Any, unflatten: Callable) -> tuple[Any, Callable[[Vector], Vector]]:
    """The diagonal that the operator stores, and its other terms as a function of a flat vector.

    They are kept apart because the diagonal may be negative, and the function may not subtract.
    """
    lineax = sys.modules["lineax"]
    if isinstance(operator, lineax.IdentityLinearOperator):
        return 1.0, jnp.zeros_like
    if isinstance(operator, lineax.DiagonalLinearOperator):
        return lineax.diagonal(operator), jnp.zeros_like
    if isinstance(operator, lineax.TridiagonalLinearOperator):
        diagonal, lower, upper = lineax.tridiagonal(operator)
        return diagonal, lineax.TridiagonalLinearOperator(0 * diagonal, lower, upper).mv
    if isinstance(operator, lineax.MatrixLinearOperator):
        matrix = DenseTensor(operator.matrix)
        return matrix.diagonal(), matrix.coupling
    if isinstance(operator, lineax.TaggedLinearOperator):
        return _split(operator.operator, unflatten)
    if isinstance(operator, lineax.AddLinearOperator):
        (d, f), (e, g) = (_split(o, unflatten) for o in (operator.operator1, operator.operator2))
        return d + e, lambda x: f(x) + g(x)
    if (factor := _factor(operator)) is not None:
        diagonal, rest = _split(operator.operator, unflatten)
        return factor * diagonal, lambda x: factor * rest(x)
    return 0.0, lambda x: ravel_pytree(operator.mv(unflatten(x)))[0]


def _factor(operator: Any) -> Any:
    """The number by which this operator multiplies the one inside it, if that is all it does."""
    lineax = sys.modules["lineax"]
    if isinstance(operator, lineax.MulLinearOperator):
        return operator.scalar
    if isinstance(operator, lineax.DivLinearOperator):
        return 1 / operator.scalar
    return -1 if isinstance(operator, lineax.NegLinearOperator) else None

"""Helpers for derivative rules on PyTrees, whose tangents have `None` in place of zeros."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .control import select
from .internals import Tracer
from .sharding import equally_varying

T = TypeVar("T")


def constant(tree: T) -> T:
    """`lax.stop_gradient` on a PyTree that may have leaves other than arrays."""

    def stop(leaf: Any) -> Any:
        return lax.stop_gradient(leaf) if isinstance(leaf, Tracer) else leaf

    return jax.tree.map(stop, tree)


def constant_if(condition: Array, tree: T) -> T:
    """The same tree, whose derivative is zero under this condition, even if it is fed NaN."""
    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(select(condition, constant(arrays), arrays), rest)


def tangent_of(function: Callable[[Any], T], primal: Any, tangent: Any) -> T:
    """The derivative of a function along `tangent`, with zeros where Equinox gives `None`."""
    output, change = eqx.filter_jvp(function, (primal,), (tangent,))
    return jax.tree.map(lambda leaf, d: jnp.zeros_like(leaf) if d is None else d, output, change)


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


def inner_product(gradient: Any, tangent: Any, dtype: Any) -> Array:
    """The inner product of two PyTrees, in which `None` stands for zero."""
    limit, total = jnp.finfo(dtype).max, jnp.zeros((), dtype)
    leaves = (jax.tree.leaves(tree, lambda leaf: leaf is None) for tree in (gradient, tangent))
    for slope, change in zip(*leaves, strict=True):
        if slope is not None and change is not None:
            # An infinite slope times a change of 0 would be NaN.
            slope = jnp.where(slope > limit, limit, jnp.where(slope < -limit, -limit, slope))
            total += (slope * change).sum().astype(dtype)
    return total

"""Control flow that stays cheap under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

T = TypeVar("T")


def when(needed: Bool[Array, ""], update: Callable[[T], T], value: T) -> T:
    """`update(value)` if needed, else `value`.

    Under `vmap` a plain `lax.cond` runs both branches. This one runs `update` only if some member
    of the batch needs it, and then on all of them, so its own loops should also heed `needed`.
    """
    return lax.cond(anywhere(needed), lambda: select(needed, update(value), value), lambda: value)


def select(condition: Bool[Array, ""], if_true: T, if_false: T) -> T:
    """`jnp.where` over two PyTrees of one structure. A condition with an axis meets their last."""

    def choose(a: Array, b: Array) -> Array:
        return jnp.where(lax.broadcast_to_rank(condition, jnp.ndim(a) * condition.ndim), a, b)

    return jax.tree.map(choose, if_true, if_false)


@jax.custom_batching.custom_vmap
def anywhere(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag, or under `vmap` whether any member has it, so that `lax.cond` still branches."""
    return flag


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return anywhere(flags.any()), False


def constant(tree: T) -> T:
    """`lax.stop_gradient` on a PyTree that may have leaves other than arrays."""

    def stop(leaf: Any) -> Any:
        return lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf

    return jax.tree.map(stop, tree)


def constant_if(condition: Bool[Array, ""], tree: T) -> T:
    """The same tree, whose derivative is zero under this condition, even if it is fed NaN."""
    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(select(condition, constant(arrays), arrays), rest)

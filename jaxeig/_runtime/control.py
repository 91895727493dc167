"""Control flow that stays cheap under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .internals import Tracer
from .reductions import greatest

T = TypeVar("T")


def loop(step: Callable[..., T], state: T, *fixed: Any) -> T:
    """Repeat `state = step(state, *fixed)` while `state.running`, in a `lax.while_loop`.

    Under `vmap` every member takes each step until the last has finished, so a further step must
    not change a finished member's answer.

    XLA moves whatever depends on the `fixed` arguments alone out of the loop, and compiles each
    such expression as a kernel of its own. They are nearly all cheap, so a barrier keeps them
    inside, where they fuse. Work that is worth moving should come in through the step's closure.
    """
    arrays, rest = eqx.partition(fixed, eqx.is_array)

    def body(state: T) -> T:
        state, kept = lax.optimization_barrier((state, arrays))
        return step(state, *eqx.combine(kept, rest))

    return lax.while_loop(lambda state: anywhere(cast(Any, state).running), body, state)


def when(needed: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if needed, else `value`.

    Under `vmap` a plain `lax.cond` runs both branches. This one runs `update` only if some member
    of the batch needs it, and then on all of them, so its own loops should also test `needed`.
    """
    return lax.cond(anywhere(needed), lambda: select(needed, update(value), value), lambda: value)


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two PyTrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


@jax.custom_batching.custom_vmap
def batch_maximum(values: Array) -> Array:
    """The greatest of the values. Under `vmap` it is one answer for the whole batch."""
    return greatest(values) if jnp.ndim(values) else values


@batch_maximum.def_vmap
def _maximum_in_batch(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    return batch_maximum(values), False


def anywhere(flags: Bool[Array, "..."]) -> Array:
    """Whether any flag is set, in any member of a batch.

    A `lax.cond` on it therefore still branches, where a batched condition would run both sides.
    """
    return batch_maximum(flags)


def hidden(tree: T) -> T:
    """The same values, with the way in which they were computed hidden from XLA.

    XLA does not keep to the written order of floating-point operations. It turns `(x + a) + b` into
    `x + (a + b)` if a and b are constants, and does the same with products. It turns `x + sums`
    into one addition to x for each term, if the sums come from a scatter. A bound on rounding
    errors that assumes the written order needs its operands hidden.
    """
    return jax.tree.map(
        lambda a: lax.optimization_barrier(a) if eqx.is_inexact_array(a) else a, tree
    )


def unless_finished(running: Array, following: T, state: T) -> T:
    """The `following` state of a `loop`. Under `vmap`, a finished member keeps its own."""
    if not isinstance(running, Tracer):
        return following
    leaves, tree = jax.tree.flatten(following)
    return tree.unflatten(_unless_finished(running, leaves, jax.tree.leaves(state)))


@jax.custom_batching.custom_vmap
def _unless_finished(running: Array, following: list[Array], state: list[Array]) -> list[Array]:
    return following


@_unless_finished.def_vmap
def _unless_finished_in_batch(size: int, batched: list, *arguments: Any) -> tuple[list, list]:
    axes = jax.tree.map(lambda has: 0 if has else None, tuple(batched))
    chosen = jax.vmap(select, axes, axis_size=size)(*arguments)
    return chosen, [True] * len(chosen)

"""Many goals for one programme. Under `vmap`, each search starts from its neighbour's."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._numerics.host import is_local
from ..._numerics.programs import is_concrete
from .programme import Programme
from .request import Scalar
from .search import Found, Options, Relay, first_relay, search


def search_each(programme: Programme, floor: Scalar, needed: Array, options: Options) -> Found:
    if is_concrete((programme, floor, needed)):
        return search(programme, floor, needed, options)[0]
    shared, static = eqx.partition((programme._replace(goal=None), floor), eqx.is_array)

    def posed(shared: Any, goal: Scalar) -> tuple[Programme, Scalar]:
        programme, floor = eqx.combine(shared, static)
        return programme._replace(goal=goal), floor

    def alone(shared: Any, goal: Scalar, needed: Array) -> Found:
        return search(*posed(shared, goal), needed, options)[0]

    def in_turn(shared: Any, goals: Array, needed: Array) -> Found:
        """From the most spending to the least."""

        def visit(relay: Relay, member: tuple[Scalar, Array]) -> tuple[Relay, Found]:
            found, relay = search(*posed(shared, member[0]), member[1], options, relay)
            return relay, found

        order = jnp.argsort(goals, descending=programme.layout.by_budget)
        start = first_relay(posed(shared, goals[0])[0])
        found = lax.scan(visit, start, (goals[order], needed[order]))[1]
        return jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], found)

    batchable = jax.custom_batching.custom_vmap(alone)

    @batchable.def_vmap
    def batched(size: int, has_axis: list, shared: Any, *own: Array) -> tuple[Found, Any]:
        goals, needed = (jnp.broadcast_to(array, size) for array in own)
        if size and is_local(own) and not any(jax.tree.leaves(has_axis[0])):
            found = in_turn(shared, goals, needed)
        else:
            axes = jax.tree.map(lambda has: 0 if has else None, has_axis[0])
            leaves, tree = jax.tree.flatten(shared)
            found = jax.vmap(
                lambda leaves, *own: alone(tree.unflatten(leaves), *own),
                (tree.flatten_up_to(axes), 0, 0),
            )(leaves, goals, needed)
        return found, jax.tree.map(lambda _: True, found)

    return batchable(shared, programme.goal, needed)

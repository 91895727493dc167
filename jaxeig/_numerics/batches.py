"""Work that only some inputs need, and under `vmap` only some members.

Plain `vmap` takes every member down every branch, and round every loop until the last has finished.
Here the members that need the work are gathered, a few at a time, and the others are left alone.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .host import is_local
from .programs import is_concrete

T = TypeVar("T")
Member = Callable[[list[Array], Array], Any]
Axes = list[tuple[bool, ...]]  # for each array, which of the batch's axes it has

# A chunk holds about this many array elements, and at most this many members.
_CHUNK_ELEMENTS, _MOST_MEMBERS = 2**15, 64
_LANE_ELEMENTS = 2**17  # of members side by side: a megabyte, which stays in the cache
_CHUNKS_ON_ACCELERATORS = 8  # which need wide operations to be kept busy


def unless(done: Bool[Array, ""], default: T, function: Callable[..., T], *arguments: Any) -> T:
    """`default` if done, and else `function(*arguments, needed)`. It has no derivative.

    A chunk can be filled up with members that are not `needed`, so the function's loops should heed
    that flag. It must not close over an array.
    """
    if is_concrete(done):
        return default if done else function(*arguments, np.True_)
    arrays, static = eqx.partition(arguments, eqx.is_array)
    arrays, tree = jax.tree.flatten(arrays)

    @jax.jit  # so that it is traced once, however many `vmap`s there are
    def member(arrays: list[Array], needed: Array) -> T:
        return function(*eqx.combine(tree.unflatten(arrays), static), needed)

    return _batchable(member, [()] * len(arrays))(~done, default, arrays)


def _batchable(member: Member, axes: Axes) -> Callable:
    @jax.custom_batching.custom_vmap
    def run(needed: Array, default: Any, arrays: list[Array]) -> Any:
        if needed.ndim == 0:
            return lax.cond(needed, lambda: member(arrays, needed), lambda: default)
        return _in_chunks(member, axes, needed, default, arrays) if needed.size else default

    @run.def_vmap
    def one_more_axis(size: int, batched: list, needed: Array, default: Any, arrays: Any) -> tuple:
        needed, default = _in_full([needed, default], batched[:2], size)
        more = [(first, *rest) for first, rest in zip(batched[2], axes, strict=True)]
        return _all_batched(_batchable(member, more)(needed, default, arrays))

    return run


def _in_chunks(member: Member, axes: Axes, needed: Array, default: Any, arrays: list[Array]) -> Any:
    """The batch is cut into one share for each device, so that no member leaves its own."""
    shares = math.gcd(len(needed), _devices([needed, *arrays]))
    shape = (len(needed) // shares, *needed.shape[1:])
    count = math.prod(shape)
    width = min(_width(axes, arrays, count), count)
    shared = [
        a.reshape(shares, -1, *a.shape[1:]) if has[0] else a
        for a, has in zip(arrays, axes, strict=True)
    ]

    def chunk(places: Array, outputs: Any, arrays: list[Array]) -> Any:
        index = jnp.unravel_index(places, shape)
        taken = [
            array[tuple(i for i, mine in zip(index, has, strict=True) if mine)]
            for array, has in zip(arrays, axes, strict=True)
        ]
        in_axes = [0 if any(has) else None for has in axes]
        found = jax.vmap(member, (in_axes, 0))(taken, places < count)
        return jax.tree.map(lambda old, new: old.at[places].set(new, mode="drop"), outputs, found)

    def listed(needed: Array) -> Array:
        return jnp.flatnonzero(needed, size=-(-count // width) * width, fill_value=count)

    def trip(k: Array, outputs: Any) -> Any:
        in_axes = [0 if has[0] else None for has in axes]
        return jax.vmap(chunk, (0, 0, in_axes))(queue[:, k], outputs, shared)

    queue = jax.vmap(listed)(needed.reshape(shares, count)).reshape(shares, -1, width)
    trips = (queue[:, :, 0] < count).sum(axis=1).max()
    outputs = jax.tree.map(lambda a: a.reshape(shares, count, *a.shape[needed.ndim :]), default)
    outputs = lax.fori_loop(0, trips, trip, outputs)
    return jax.tree.map(lambda a: a.reshape(*needed.shape, *a.shape[2:]), outputs)


def side_by_side(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`. Under `vmap`, every array gets a last axis of members instead.

    That lets tiny operations run across the batch, on as many members at a time as the cache holds.
    """

    @jax.custom_batching.custom_vmap
    def one(arguments: Any) -> T:
        return function(*arguments)

    @one.def_vmap
    def first_axis(size: int, batched: list, arguments: Any) -> tuple[T, Any]:
        return _all_batched(many(_in_full(arguments, batched[0], size)))

    @jax.custom_batching.custom_vmap
    def many(arguments: Any) -> T:
        return _lanes(function, arguments)

    @many.def_vmap
    def further_axis(size: int, batched: list, arguments: Any) -> tuple[T, Any]:
        arguments = _in_full(arguments, batched[0], size)
        shape = jax.tree.leaves(arguments)[0].shape[:2]
        output = many(jax.tree.map(lambda a: lax.collapse(a, 0, 2), arguments))
        return _all_batched(jax.tree.map(lambda a: a.reshape(*shape, *a.shape[1:]), output))

    return one(arguments)


def _lanes(function: Callable[..., T], arguments: Any) -> T:
    def chunk(arguments: Any) -> T:
        output = function(*jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), arguments))
        return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), output)

    arrays = jax.tree.leaves(arguments)
    count, elements = len(arrays[0]), sum(array.size for array in arrays)
    chunks = -(-elements // _LANE_ELEMENTS)
    if chunks <= 1 or not is_local(arrays):
        return chunk(arguments)
    width = -(-count // chunks)

    def trip(k: Array, outputs: T) -> T:
        first = jnp.minimum(k * width, count - width)  # the last chunk may overlap the one before
        found = chunk(jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, width), arguments))
        return jax.tree.map(
            lambda a, b: lax.dynamic_update_slice_in_dim(a, b, first, 0), outputs, found
        )

    return lax.fori_loop(
        0, chunks, trip, jax.tree.map(jnp.zeros_like, jax.eval_shape(chunk, arguments))
    )


def _in_full(tree: T, batched: Any, size: int) -> T:
    return jax.tree.map(lambda a, has: a if has else lax.broadcast(a, [size]), tree, batched)


def _all_batched(output: T) -> tuple[T, Any]:
    return output, jax.tree.map(lambda _: True, output)


def _devices(arrays: list[Array]) -> int:
    """The devices that the compiler may spread these arrays over."""
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    return max(
        math.prod(size for name, size in mesh.shape.items() if name not in mesh.manual_axes)
        for mesh in meshes
    )


def _width(axes: Axes, arrays: list[Array], count: int) -> int:
    if jax.default_backend() != "cpu":
        return -(-count // _CHUNKS_ON_ACCELERATORS)
    elements = sum(math.prod(a.shape[sum(has) :]) for a, has in zip(arrays, axes, strict=True))
    return int(np.clip(_CHUNK_ELEMENTS // max(elements, 1), 1, _MOST_MEMBERS))

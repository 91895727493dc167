"""Keeping the slow members of a `vmap` batch from holding up the others.

Plain `vmap` takes every member down every branch, and round every loop until the last has finished.
`in_chunks` confines that to a chunk of the batch. `unless` does a piece of work for just the
members that need it, one at a time. Neither has a derivative, and their functions must not close
over an array.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .control import anywhere
from .modes import is_concrete
from .reductions import greatest

T = TypeVar("T")

_CHUNK_ELEMENTS = 2**17  # about a megabyte, so that a chunk's work stays in the cache
_SLICES_ON_ACCELERATORS = 256  # an accelerator is efficient only on many members at once


def in_chunks(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`. Under `vmap`, one chunk of the batch after another."""
    member, arrays = _on_arrays(function, arguments)
    return _batchable(_all_members, member, (), [()] * len(arrays))((), arrays)


def unless(done: Array, default: T, function: Callable[..., T], *arguments: Any) -> T:
    """`default` if done, and else `function(*arguments)`."""
    if is_concrete(done):
        return default if done else function(*arguments)
    member, arrays = _on_arrays(function, arguments)
    return _batchable(_unfinished_members, member, (), [()] * len(arrays))((done, default), arrays)


class _Batch(NamedTuple):
    """A function of one member's arrays, and the arrays of all members."""

    member: Callable[[list[Array]], Any]
    shape: tuple[int, ...]  # an axis for each `vmap`
    axes: list[tuple[bool, ...]]  # for each array, which of those axes it has
    arrays: list[Array]

    def one_member(self) -> list[jax.ShapeDtypeStruct]:
        """The shapes and dtypes of one member's arrays."""
        pairs = zip(self.arrays, self.axes, strict=True)
        return [jax.ShapeDtypeStruct(array.shape[sum(has) :], array.dtype) for array, has in pairs]

    def taken(self, places: Array) -> list[Array]:
        """The arrays of the members at these places in the flattened batch."""
        index = jnp.unravel_index(places, self.shape) if self.shape[1:] else [places]
        return [
            array.at[tuple(i for i, mine in zip(index, has, strict=True) if mine)].get(
                mode="promise_in_bounds", wrap_negative_indices=False
            )
            for array, has in zip(self.arrays, self.axes, strict=True)
        ]

    def by_slices(self, run: Callable[..., Any], extra: tuple) -> Any:
        """Cut the batch into a slice for each device, and call `run(slice, *extra)` under `vmap`.

        No member then leaves its device. `extra` holds further arrays with an entry for each
        member. In those and in its output, `run` sees the members along a single axis.
        """
        meshes = [jax.typeof(array).sharding.mesh for array in self.arrays]
        devices = max(
            math.prod(size for name, size in mesh.shape.items() if name not in mesh.manual_axes)
            for mesh in [jax.sharding.get_abstract_mesh(), *meshes]
        )
        wanted = devices * (1 if jax.default_backend() == "cpu" else _SLICES_ON_ACCELERATORS)
        slices, rank = math.gcd(self.shape[0], wanted), len(self.shape)
        shape = (self.shape[0] // slices, *self.shape[1:])
        flat = (slices, math.prod(shape)) if slices > 1 else (math.prod(shape),)

        def part(arrays: list[Array], extra: tuple) -> Any:
            return run(self._replace(shape=shape, arrays=arrays), *extra)

        extra = jax.tree.map(lambda array: array.reshape(*flat, *array.shape[rank:]), extra)
        if slices == 1:
            output = part(self.arrays, extra)
        else:
            arrays = [
                array.reshape(slices, -1, *array.shape[1:]) if has[0] else array
                for array, has in zip(self.arrays, self.axes, strict=True)
            ]
            output = jax.vmap(part, ([0 if has[0] else None for has in self.axes], 0))(
                arrays, extra
            )
        return jax.tree.map(lambda a: a.reshape(*self.shape, *a.shape[len(flat) :]), output)


def _on_arrays(function: Callable[..., T], arguments: tuple) -> tuple[Callable[..., T], list]:
    """The same call as a function of a flat list of arrays, and that list."""
    arrays, static = eqx.partition(arguments, eqx.is_array)
    arrays, tree = jax.tree.flatten(arrays)

    @jax.jit  # so that it is traced once, however many `vmap`s there are
    @jax.default_matmul_precision("highest")  # `vmap` may trace it after our program has returned
    def member(arrays: list[Array]) -> T:
        return function(*eqx.combine(tree.unflatten(arrays), static))

    return member, arrays


def _batchable(run: Callable, member: Callable, shape: tuple[int, ...], axes: list) -> Callable:
    """Wrap `run(batch, *extra)` so that each enclosing `vmap` adds an axis to the `_Batch`.

    `run` then sees the whole batch at once, and decides itself how to go through it. The member's
    arrays keep only the batch axes that they were given, so a shared tensor is not copied. `extra`
    holds the further arguments of `run`, which are broadcast to every axis of the batch.
    """

    @jax.custom_batching.custom_vmap
    def call(extra: tuple, arrays: list[Array]) -> Any:
        batch = _Batch(member, shape, axes, arrays)
        if not shape:
            return run(batch, *extra)
        if not math.prod(shape):
            output = jax.eval_shape(member, batch.one_member())
            return jax.tree.map(lambda a: jnp.zeros((*shape, *a.shape), a.dtype), output)
        return batch.by_slices(run, extra)

    @call.def_vmap
    def one_more_axis(size: int, batched: list, extra: tuple, arrays: list[Array]) -> tuple:
        extra = jax.tree.map(
            lambda a, has: a if has else lax.broadcast(a, [size]), extra, batched[0]
        )
        more = [(first, *rest) for first, rest in zip(batched[1], axes, strict=True)]
        output = _batchable(run, member, (size, *shape), more)(extra, arrays)
        return output, jax.tree.map(lambda _: True, output)

    return call


def _all_members(batch: _Batch) -> Any:
    """The outputs of all members, from a plain `vmap` over one chunk after another."""
    if not batch.shape:
        return batch.member(batch.arrays)
    count, elements = math.prod(batch.shape), sum(array.size for array in batch.one_member())
    chunks = min(-(-count * elements // _CHUNK_ELEMENTS), count) or 1
    width = -(-count // chunks)
    in_axes = [0 if any(has) else None for has in batch.axes]
    # The last chunk is filled up with copies of the last member.
    places = jnp.minimum(jnp.arange(chunks * width, dtype=jnp.int32), count - 1)
    outputs = lax.map(
        lambda places: jax.vmap(batch.member, (in_axes,))(batch.taken(places)),
        places.reshape(chunks, width),
    )
    return jax.tree.map(lambda array: lax.collapse(array, 0, 2)[:count], outputs)


def _unfinished_members(batch: _Batch, done: Bool[Array, "..."], default: Any) -> Any:
    """`default`, with the output of each member that is not `done` put in its place."""
    if not batch.shape:
        return lax.cond(done, lambda: default, lambda: batch.member(batch.arrays))

    def step(state: tuple[Array, Any]) -> tuple[Array, Any]:
        place = lax.argmin(state[0], 0, jnp.int32)

        def put(old: Array, new: Array) -> Array:
            return lax.dynamic_update_index_in_dim(old, new, place, 0, allow_negative_indices=False)

        return jax.tree.map(put, state, (jnp.array(True), batch.member(batch.taken(place))))

    def work() -> Any:
        return lax.while_loop(lambda state: greatest(~state[0]), step, (done, default))[1]

    # With a single member the loop's body is constant, and XLA would run it ahead of the loop.
    return lax.cond(anywhere(~done), work, lambda: default) if done.size == 1 else work()

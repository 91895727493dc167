"""Tracing with arrays that may be spread over several devices."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
from jax.sharding import AxisType, PartitionSpec

from .versions import made_varying, varying_axes

T = TypeVar("T")


def automatic(function: Callable[[list[Any]], T]) -> Callable[[list[Any]], T]:
    """Leave the sharding of all that happens inside a function of arrays to the compiler.

    On a mesh with explicit axes, JAX would otherwise want a sharding for every gather and
    contraction. The outputs are small, and come back replicated.
    """

    @functools.wraps(function)
    def traced(arrays: list[Any]) -> T:
        meshes = [jax.typeof(array).sharding.mesh for array in arrays]
        explicit = [mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types]
        if not explicit:
            return function(arrays)
        with jax.sharding.use_abstract_mesh(explicit[0]):
            return cast(T, jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(arrays))

    return traced


def unchecked(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)` on constants, without `shard_map` tracking what varies in it."""
    arrays, static = eqx.partition(arguments, eqx.is_array)
    varying = tuple(sorted(set().union(*map(varying_axes, jax.tree.leaves(arrays)))))
    if not varying:
        return function(*arguments)

    def untracked(arrays: Any) -> T:
        arrays = jax.tree.map(lambda a: jax.lax.select(True, a, a), arrays)  # this drops the marks
        return function(*eqx.combine(arrays, static))

    output = jax.shard_map(
        untracked,
        in_specs=PartitionSpec(),
        out_specs=PartitionSpec(),
        axis_names=set(jax.sharding.get_abstract_mesh().manual_axes),
        check_vma=False,
    )(arrays)
    return made_varying(output, varying)

"""Tracing with arrays that may be spread over several devices."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax.sharding import AxisType, PartitionSpec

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

"""Tracing with arrays that may be spread over several devices."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
from jax.sharding import AxisType, PartitionSpec

from .internals import define_primitive, made_varying, varying_axes, varying_type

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
    """`function(*arguments)`, with no derivative and without the type checks of `shard_map`.

    Inside `shard_map`, JAX marks each array that may differ between devices, and a loop's state
    must keep its marks. Our loops start from unmarked constants, so they would be refused. The
    marks are taken off the arguments here, and put back on the outputs.
    """
    arrays, static = eqx.partition(arguments, eqx.is_array)
    varying = tuple(sorted(_axes_of(arrays)))
    if not varying:
        return function(*arguments)
    arrays = jax.tree.map(lambda array: _marked(jax.lax.stop_gradient(array), frozenset()), arrays)
    # `jit` keeps the function's own constants inside it. A caller such as `custom_linear_solve`
    # would otherwise take them as arguments, and mark them as varying.
    inner = jax.jit(lambda arrays: function(*eqx.combine(arrays, static)))
    return made_varying(inner(arrays), varying)


def equally_varying(tree: T) -> T:
    """The same arrays, each varying over every axis of a `shard_map` that any of them does.

    The gradient in an array that does not vary would otherwise be summed over the devices.
    """
    axes = _axes_of(tree)
    return jax.tree.map(lambda a: _widened(a, axes) if eqx.is_array(a) else a, tree)


def like_varying(like: T, constants: list[Any]) -> T | None:
    """The types `like`, marked as varying wherever a constant does, or `None` if none varies."""
    axes = _axes_of(constants)
    return jax.tree.map(lambda array: varying_type(array, axes), like) if axes else None


def as_traced(function: Callable[[list], list], arrays: list[Any], types: list[Any]) -> list:
    """Call a function that was traced for these `types`, on arrays whose marks may differ.

    The outputs vary wherever any array does. An array is first made to vary by JAX's own cast,
    whose transpose sums over the devices, unless the traced function includes that cast.
    """
    axes, traced = _axes_of(arrays), _axes_of(types)
    if not axes | traced:
        return function(arrays)
    marks = [varying_axes(kind) for kind in types]
    inputs = [
        _marked(_widened(array, axes - (traced - own)), own)
        for array, own in zip(arrays, marks, strict=True)
    ]
    return [_marked(_widened(output, traced), axes) for output in function(inputs)]


def _axes_of(tree: Any) -> frozenset:
    arrays = [leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype")]
    return frozenset().union(*map(varying_axes, arrays))


def _widened(array: Any, axes: frozenset) -> Any:
    missing = tuple(sorted(axes - varying_axes(array)))
    return made_varying(array, missing) if missing else array


def _marked(array: Any, axes: frozenset) -> Any:
    return _mark(array, axes=axes)[0]


# The identity, with an output that is marked as varying along exactly these axes. JAX has no such
# cast, since it is unsound before a collective operation. It is never used before one.
_mark = define_primitive(
    "jaxeig_mark",
    run=lambda array, axes: [array],
    types=lambda kind, axes: [varying_type(kind, axes)],
    lower=lambda _, array, axes: [array],
    batch=lambda arrays, dims, axes: (_mark(*arrays, axes=axes), dims),
    transpose=lambda cotangent, kind: [_marked(cotangent, varying_axes(kind))],
)

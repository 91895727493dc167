"""Work that SciPy does far faster than XLA, called from inside a compiled program.

Nearly every such call has a portable version in pure JAX. The choice is made when the program is
lowered, since only then are its devices known. The callback is used on one CPU device, and the
portable version on accelerators, with sharded arrays and in `jax.export`.
"""

import _thread
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .internals import ShapedArray, define_primitive, is_exporting, lower_host_call

T = TypeVar("T")
Flat = Callable[..., Sequence[Any]]


def is_local(tree: Any) -> bool:
    """Whether these arrays are on one CPU device, as far as tracing can tell."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    meshes = [jax.typeof(array).sharding.mesh for array in arrays]
    meshes.append(jax.sharding.get_abstract_mesh())
    return jax.default_backend() == "cpu" and all(mesh.size <= 1 for mesh in meshes)


def on_host(
    host: Callable[..., Any],
    portable: Callable[..., T] | None,
    *arguments: Any,
    like: T,
    stacks: bool = False,
) -> T:
    """`host(*arguments)` on NumPy arrays, or else `portable(*arguments)`. It has no derivative.

    Neither function may close over an array. The output has the shapes and dtypes of `like`. Under
    `vmap` the host takes the members in turn, unless only the last array is batched and `stacks`
    says that the host takes leading axes on that one. Work without a `portable` version calls
    the host from every kind of device, and cannot be exported.
    """
    if portable is not None and not is_local(arguments):
        return portable(*arguments)
    arrays, inputs = jax.tree.flatten(arguments)
    expected, outputs = jax.tree.flatten(like)
    dtypes = [jnp.result_type(leaf) for leaf in expected]

    def flat_host(*arrays: np.ndarray) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            found = jax.tree.leaves(host(*inputs.unflatten(arrays)))
            return [_to_words(np.asarray(a, dtype)) for a, dtype in zip(found, dtypes, strict=True)]

    def flat_portable(*arrays: Array) -> list[Array]:
        found = jax.tree.leaves(cast(Callable, portable)(*inputs.unflatten(arrays)))
        return [_to_words(jnp.asarray(a, dtype)) for a, dtype in zip(found, dtypes, strict=True)]

    shapes = jax.eval_shape(lambda leaves: [_to_words(leaf) for leaf in leaves], expected)
    avals = tuple(ShapedArray(shape.shape, shape.dtype) for shape in shapes)
    words = _call(
        *map(lax.stop_gradient, map(jnp.asarray, arrays)),
        host=flat_host,
        portable=portable and flat_portable,
        avals=avals,
        stacks=stacks,
    )
    return outputs.unflatten(map(lax.bitcast_convert_type, words, dtypes))


def _to_words(array: Any) -> Any:
    """Split 64-bit numbers in two. JAX would narrow them on a thread that has x64 off."""
    if array.dtype.itemsize < 8:
        return array
    if isinstance(array, np.ndarray):
        return np.ascontiguousarray(array[..., None]).view(np.uint32)
    return lax.bitcast_convert_type(array, np.uint32)


def _run(*arrays: Array, host: Flat, **_: Any) -> list[Array]:
    """Outside `jit`, the host function is simply called."""
    return [jnp.asarray(output) for output in host(*map(np.asarray, arrays))]


def _shapes(*_: Any, avals: tuple, **__: Any) -> tuple:
    return avals


def _batch(
    arrays: Sequence[Array],
    axes: Sequence[int | None],
    *,
    host: Flat,
    portable: Flat | None,
    avals: tuple,
    stacks: bool,
) -> tuple[Sequence[Array], list[int]]:
    """The rule for `vmap`: one call to the host, which loops over the batch unless it `stacks`."""
    arrays = [a if k is None else jnp.moveaxis(a, k, 0) for a, k in zip(arrays, axes, strict=True)]
    axes = tuple(None if axis is None else 0 for axis in axes)
    size = len(arrays[axes.index(0)])
    stacks = stacks and axes.index(0) == len(axes) - 1
    avals = tuple(ShapedArray((size, *aval.shape), aval.dtype) for aval in avals)

    def in_turn(*arrays: np.ndarray) -> list[np.ndarray]:
        outputs = [np.empty(aval.shape, aval.dtype) for aval in avals]
        for k in range(size):
            member = [a if axis is None else a[k] for a, axis in zip(arrays, axes, strict=True)]
            for output, found in zip(outputs, host(*member), strict=True):
                output[k] = found
        return outputs

    outputs = _call(
        *arrays,
        host=host if stacks else in_turn,
        portable=portable and jax.vmap(portable, axes),
        avals=avals,
        stacks=stacks,
    )
    return outputs, [0] * len(outputs)


def _lower(context: Any, *operands: Any, host: Flat, portable: Flat | None, **_: Any) -> Any:
    if portable is None and is_exporting(context):
        raise NotImplementedError(
            "jax.export cannot serialise a Markov chain of more than 128 states, since it runs in "
            "SciPy. Use jax.jit without exporting."
        )
    return lower_host_call(context, *operands, host=interruptible(host), portable=portable)


_call = define_primitive("jaxeig_on_host", run=_run, types=_shapes, lower=_lower, batch=_batch)


class _Interrupted(BaseException):
    """Stops a compiled program, and repeats Ctrl-C once XLA has discarded this exception."""

    # A method written in Python would receive the interrupt itself.
    __del__ = staticmethod(_thread.interrupt_main)


def interruptible(callback: Callable[..., T]) -> Callable[..., T]:
    """Make Ctrl-C during a callback reach the caller of the program as `KeyboardInterrupt`.

    XLA replaces any exception from a callback by an ordinary error, which `except Exception` would
    swallow.
    """

    @functools.wraps(callback)
    def call(*arguments: Any) -> T:
        try:
            return callback(*arguments)
        except KeyboardInterrupt:
            raise _Interrupted from None

    return call


def not_exportable(array: Array, message: str) -> Array:
    """The same array, in a program that `jax.export` refuses with this message."""
    return _refuse_export(array, message=message)[0]


def _lower_unless_exporting(context: Any, array: Any, message: str) -> list:
    if is_exporting(context):
        raise NotImplementedError(message)
    return [array]


_refuse_export = define_primitive(
    "jaxeig_not_exportable",
    run=lambda array, message: [array],
    types=lambda kind, message: [kind],
    lower=_lower_unless_exporting,
    batch=lambda arrays, axes, message: (_refuse_export(*arrays, message=message), axes),
)

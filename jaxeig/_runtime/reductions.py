"""Reductions that XLA compiles as one kernel. The maxima here may ignore a NaN.

On a CPU, XLA splits the reduction of an axis longer than 32 into several kernels, and each kernel
adds to the compile time. It does not split a reduction of several arrays at once.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

_LONGEST_AXIS = 32


def maxima(
    *arrays: Array, axis: int | None = None, where: Array | bool = True
) -> tuple[Array, ...]:
    """The greatest entry of each array, or for a mask whether any is set."""
    lowest = [lowest_of(array.dtype) for array in arrays]
    masked = [jnp.where(where, a, least) for a, least in zip(arrays, lowest, strict=True)]
    axes = range(masked[0].ndim) if axis is None else [axis]
    return tuple(lax.reduce(masked, lowest, lambda a, b: list(map(lax.max, a, b)), axes))


@jax.custom_jvp
def sums(*arrays: Array) -> tuple[Array, ...]:
    """The sum of each array along its first axis."""
    zeros = [array.dtype.type(0) for array in arrays]
    return tuple(lax.reduce(list(arrays), zeros, lambda a, b: list(map(lax.add, a, b)), [0]))


@sums.defjvp
def _sums_jvp(arrays: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    """JAX's own rule for `lax.reduce` fails if only some of the arrays have a tangent."""
    return sums(*arrays), tuple(tangent.sum(0) for tangent in tangents)


def greatest(array: Array, axis: int | None = None) -> Array:
    """`array.max(axis)`. A long axis is reduced as two copies, which XLA cannot merge or split."""

    def crossed(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.max(a[0], b[1]), lax.max(a[1], b[0])

    lowest, axes = lowest_of(array.dtype), range(array.ndim) if axis is None else [axis]
    if all(array.shape[k] <= _LONGEST_AXIS for k in axes):
        return array.max(axis, initial=None if array.size else lowest)
    return lax.reduce((array, array), (lowest, lowest), crossed, axes)[0]


def lowest_of(dtype: np.dtype) -> Any:
    """The identity of the maximum: minus infinity, the least integer, or False."""
    return dtype.type(-np.inf if dtype.kind == "f" else dtype.kind == "i" and np.iinfo(dtype).min)

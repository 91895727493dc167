"""Conversion of users' arguments to real floating-point JAX arrays."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._numerics.types import Vector
from .._runtime.internals import Tracer
from .._runtime.modes import array_library

Numbers = ArrayLike | Sequence[Any]

# The largest dimension of a sparse tensor. A solve keeps some tens of vectors of length n, so this
# many nodes need tens of gigabytes.
MAX_DIM = 10**8
# The range check reads this many numbers at a time, so that they stay in the processor's cache.
_CHUNK_SIZE = 2**16
_ALIGNMENT = 64  # in bytes, as XLA requires of its buffers


def real_array(value: Any, name: str, check_range: bool = False) -> Float[Array, "..."]:
    """Convert `value` to a real floating-point JAX array. Error messages call it `name`.

    Integers and booleans become the default float, and half precision becomes float32. With
    `check_range`, which is meant for a tensor's own values, there is a warning if a number is
    outside the normal range of the resulting dtype. JAX arrays are not checked.
    """
    if not isinstance(value, jax.Array):
        value = _from_host(value, name, check_range)
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(f"{name} must be real, but is complex ({value.dtype}).")
    if not jnp.issubdtype(value.dtype, jnp.floating):
        return jnp.asarray(value, float)
    return value.astype(jnp.float32) if jnp.finfo(value.dtype).bits < 32 else value


def _from_host(value: Any, name: str, check_range: bool) -> Array:
    """Convert anything but a JAX array, such as a NumPy array or a list that may hold tracers."""
    leaf_types = set(map(type, jax.tree.leaves(value))) if isinstance(value, list | tuple) else ()
    if any(issubclass(leaf_type, Tracer) for leaf_type in leaf_types):
        return jnp.asarray(value)
    if isinstance(value, np.ma.MaskedArray) and value.mask.any():
        raise ValueError(f"{name} has masked entries. Fill them first, as `.filled(0)` does.")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged: its rows differ in length.") from error
    if array.dtype.kind in "biu":
        array = array.astype(float)
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        found = f"of dtype {array.dtype}" if isinstance(value, np.ndarray) else type(value).__name__
        raise TypeError(f"{name} must be an array of real numbers, not {found}.")
    if array.dtype.kind != "f":
        return jax.device_put(array.copy())
    # Keep the precision between float32 and the widest float that JAX has enabled.
    dtype = jax.dtypes.canonicalize_dtype(np.dtype(f"f{np.clip(array.itemsize, 4, 8)}"))
    if check_range:
        _warn_if_out_of_range(array, dtype, name)
    return jax.device_put(_aligned_copy(array, dtype))


def _aligned_copy(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A copy in this dtype, at an address where JAX can use it without a second copy.

    Without a copy JAX may share the user's memory, and a later edit would change the tensor.
    """
    size = array.size * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    copy = memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(array.shape)
    with np.errstate(over="ignore"):
        copy[...] = array
    return copy


def _warn_if_out_of_range(array: np.ndarray, dtype: np.dtype, name: str) -> None:
    """Warn about the first finite, nonzero number that is outside the normal range of `dtype`."""
    info, flat = np.finfo(dtype), array.ravel(order="K")
    for start in range(0, flat.size, _CHUNK_SIZE):
        magnitudes = np.abs(flat[start : start + _CHUNK_SIZE])
        if magnitudes.min() >= info.tiny and magnitudes.max() <= info.max:
            continue
        too_small = (magnitudes < info.tiny) & (magnitudes > 0)
        too_large = (magnitudes > info.max) & (magnitudes < np.inf)
        outside = too_small | too_large
        if outside.any():
            remedy = "Set jax_enable_x64 and pass float64" if info.bits < 64 else "Rescale it"
            warnings.warn(
                f"{name} has {flat[start + outside.argmax()]!s}, which is outside the range of "
                f"{dtype}. It counts as zero or infinite, so the bracket is not that of your "
                f"numbers. {remedy}.",
                stacklevel=4,
            )
            return


def input_roundings(dtype: Any) -> int:
    """Return the number of roundings, 0 or 1, that a value may have had when it was converted.

    With x64 disabled, a float32 may have been rounded from a float64 that the user passed. The
    error bounds allow for that, so that they hold for the user's own numbers.
    """
    return int(dtype == jax.dtypes.canonicalize_dtype(float) == np.float32)


def per_node(value: Any, dim: int, name: str, dtype: Any, check_range: bool = False) -> Vector:
    """Convert a scalar or a vector of length `dim` to a vector of that length and of `dtype`."""
    array = real_array(value, name, check_range)
    if array.shape not in ((), (dim,)):
        raise ValueError(
            f"{name} must be a scalar or have length {dim}, one for each node, "
            f"but has shape {array.shape}."
        )
    library = array_library(array)
    vector = library.broadcast_to(library.asarray(array, dtype), (dim,))
    return jax.device_put(vector) if library is np else vector


def on_device(array: np.ndarray) -> Array:
    """Move a mask or an array of indices to the device. Indices are stored as int32."""
    return jax.device_put(array if array.dtype == bool else array.astype(np.int32))

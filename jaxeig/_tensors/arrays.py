"""Turning what users pass into real floating-point arrays."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._numerics.programs import is_eager

Numbers = ArrayLike | Sequence[Any]

# A solve keeps some tens of vectors of length n, so this many nodes need tens of gigabytes.
MAX_DIM = 10**8


def real_array(value: Any, name: str) -> Float[Array, "..."]:
    """As a JAX array: integers and booleans as the default float, half precision as float32."""
    if not isinstance(value, jax.Array):
        value = _from_host(value, name)
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(f"{name} must be real, but is complex ({value.dtype}).")
    if not jnp.issubdtype(value.dtype, jnp.floating):
        return jnp.asarray(value, float)
    return value.astype(jnp.float32) if jnp.finfo(value.dtype).bits < 32 else value


def _from_host(value: Any, name: str) -> Array:
    kinds = set(map(type, jax.tree.leaves(value))) if isinstance(value, list | tuple) else ()
    if any(issubclass(kind, jax.core.Tracer) for kind in kinds):
        return jnp.asarray(value)
    if isinstance(value, np.ma.MaskedArray) and value.mask.any():
        raise ValueError(f"{name} has masked entries. Fill them first, with `.filled(0)` say.")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged: its rows differ in length.") from error
    if array.dtype.kind in "biu":
        array = array.astype(float)
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        found = f"of dtype {array.dtype}" if isinstance(value, np.ndarray) else type(value).__name__
        raise TypeError(f"{name} must be an array of real numbers, not {found}.")
    if array.dtype.kind == "f":
        array = array.astype(f"f{min(array.itemsize, 8)}", copy=False)  # native byte order too
    return jax.device_put(array)


def per_node(value: Any, dim: int, name: str, dtype: Any) -> Float[Array, " n"]:
    """A scalar or a vector of length `dim`, as a vector of the given dtype."""
    array = real_array(value, name)
    if array.shape not in ((), (dim,)):
        raise ValueError(
            f"{name} must be a scalar or have length {dim}, one for each node, "
            f"but has shape {array.shape}."
        )
    if is_eager(array):  # XLA would compile for each length
        return jax.device_put(np.broadcast_to(np.asarray(array, dtype), (dim,)))
    return jnp.broadcast_to(array.astype(dtype), (dim,))


def on_device(array: np.ndarray) -> Array:
    """Booleans or indices, as they are stored."""
    return jax.device_put(array if array.dtype == bool else array.astype(np.int32))

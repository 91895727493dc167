"""Contractions and reductions of a dense tensor.

They are written in the forms that XLA runs fastest on CPU, and so that it does not copy a large
tensor.
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._numerics.graph import node_numbers
from ..._numerics.types import Integers, Vector


@dataclasses.dataclass(frozen=True)
class _SizeLimits:
    """The sizes at which the operations on a dense tensor change method.

    Attributes:
        small_entries: Up to this many entries, a temporary copy of the tensor is acceptable.
        constant_mask_entries: Up to this many entries, the mask of the diagonal is a constant of
            the program, which needs no kernel to compute it, and the diagonal is a strided slice.
        unrolled_slices: The most slices that are added in one fused expression. A longer axis is
            handled by a matrix product or a loop.
    """

    small_entries: int = 2**16
    constant_mask_entries: int = 2**12
    unrolled_slices: int = 16


_LIMITS = _SizeLimits()


def is_large(entries: Array) -> bool:
    """Whether the tensor is so large that temporary arrays of its size should be avoided.

    A matrix never counts as large, because its Jacobian has the same size anyway.
    """
    return entries.ndim > 2 and entries.size > _LIMITS.small_entries


def diagonal_offsets(n: int, axes: int) -> Integers:
    """Return the flat index of each entry (i, ..., i) in an array of shape `(n,) * axes`."""
    return jnp.asarray(np.arange(n) * sum(n**k for k in range(axes)))


def is_diagonal(n: int, axes: int) -> Array:
    """Return a mask of shape `(n,) * axes` that is true at the entries (i, ..., i)."""
    if n**axes > _LIMITS.constant_mask_entries:
        return all_equal(along_axes(node_numbers(n), axes))
    mask = np.zeros((n,) * axes, bool)
    mask[(np.arange(n),) * axes] = True
    return jnp.asarray(mask)


@jax.custom_jvp
def diagonal_of(entries: Array) -> Vector:
    n, order = len(entries), entries.ndim
    if entries.size <= _LIMITS.constant_mask_entries:
        return lax.slice(entries.ravel(), [0], [entries.size], [sum(n**k for k in range(order))])
    # Indexing each row separately moves no data between devices if the rows are sharded.
    offsets = diagonal_offsets(n, order - 1)
    return jax.vmap(lambda row, offset: row[offset])(entries.reshape(n, -1), offsets)


@diagonal_of.defjvp
def _diagonal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Select the tangent's diagonal with a mask instead of a gather.

    In reverse mode, XLA fuses the transpose of a mask into the rest of the gradient. The transpose
    of a gather would need a second array of the tensor's size.
    """
    (entries,), (tangent,) = primals, tangents
    masked = jnp.where(is_diagonal(len(entries), entries.ndim), tangent, 0)
    return diagonal_of(entries), masked.reshape(len(entries), -1).sum(axis=1)


def along_axes(x: Array, order: int) -> list[Array]:
    """Return x reshaped to broadcast along each axis in turn of an array with `order` axes."""
    return [x.reshape([-1 if k == axis else 1 for k in range(order)]) for axis in range(order)]


def all_equal(arrays: Sequence[Array]) -> Array:
    """Return a mask of where all the arrays, broadcast together, are equal."""
    return functools.reduce(jnp.logical_and, [arrays[0] == other for other in arrays[1:]])


def contract(array: Array, vectors: Sequence[Array]) -> Array:
    """Contract the last `len(vectors)` axes with the vectors, in the same order."""
    for x in reversed(vectors):
        if len(x) <= _LIMITS.unrolled_slices:
            array = functools.reduce(jnp.add, [array[..., k] * x[k] for k in range(len(x))])
        else:
            flat = jnp.matmul(array.reshape(-1, len(x)), x, precision="highest")
            array = flat.reshape(array.shape[:-1])
    return array


def contract_middle(array: Array, vectors: Sequence[Array]) -> Array:
    """Contract every axis but the first and the last with the vectors, which leaves a matrix."""
    if not vectors:
        return array
    weights = functools.reduce(jnp.kron, vectors)
    rows = jnp.broadcast_to(weights, (len(array), 1, len(weights)))
    return jnp.matmul(rows, array.reshape(len(array), len(weights), -1), precision="highest")[:, 0]


def partials(array: Array, vectors: Sequence[Array]) -> list[Array]:
    """Return the Jacobian of `contract(array, vectors)` with respect to each of the vectors."""
    return [
        contract_middle(contract(array, vectors[k + 1 :]), vectors[:k]) for k in range(len(vectors))
    ]


def contract_last_off_diagonal(entries: Array, x: Array) -> Array:
    """Contract the last axis with x, as if the diagonal entries were zero.

    The diagonal is left out instead of being subtracted afterwards, which could cause cancellation.
    """
    n, order = len(entries), entries.ndim
    if n <= _LIMITS.unrolled_slices:
        diagonal = is_diagonal(n, order)
        terms = [jnp.where(diagonal[..., k], 0, entries[..., k] * x[k]) for k in range(n)]
        return functools.reduce(jnp.add, terms)
    if order == 2:
        return contract(jnp.where(is_diagonal(n, 2), 0, entries), [x])
    # Masking the whole tensor would copy it. Only n of the results involve a diagonal entry, so
    # those are recomputed from the fibres A[i, ..., i, :].
    rows = entries.reshape(n, -1, n)
    fibres = jax.vmap(lambda row, offset: row[offset])(rows, diagonal_offsets(n, order - 2))
    corrected = contract(jnp.where(is_diagonal(n, 2), 0, fibres), [x])
    corrected = along_axes(corrected, order - 1)[0]
    return jnp.where(is_diagonal(n, order - 1), corrected, contract(entries, [x]))


def checked_sums(entries: Array) -> Float[Array, "n n"]:
    """Sum the off-diagonal entries over every axis but the first and the last.

    The order must be at least 3. A negative or NaN entry counts as infinite, so one pass over the
    tensor both validates it and gives its row sums. The sum is written as a loop over slices,
    because XLA fuses a mask into a sum of slices but would copy the tensor to mask it before a
    reduction.
    """
    n, order = len(entries), entries.ndim

    def checked(part: Array, skip: Array) -> Array:
        return jnp.where(skip, 0, jnp.where(part >= 0, part, jnp.inf))

    # Each iteration adds `width` slices of axis 1. The expression -(-a // b) is ceil(a / b).
    entries, iterations = entries.reshape(n, n, -1), -(-n // _LIMITS.unrolled_slices)
    width, offsets = -(-n // iterations), diagonal_offsets(n, order - 2)

    def add_slices(iteration: Array, total: Array) -> Array:
        for j in (iteration * width + k for k in range(width)):
            part = lax.dynamic_index_in_dim(entries, j, 1, False, allow_negative_indices=False)
            total += checked(part, j >= n)  # the last iteration may run past the end
        return total

    total = lax.fori_loop(
        jnp.int32(0), jnp.int32(iterations), add_slices, jnp.zeros_like(entries[:, 0])
    )
    # Only n of the totals include a diagonal entry. They are recomputed without it, from the fibres
    # A[i, :, i, ..., i].
    fibres = jax.vmap(lambda row, offset: row[:, offset])(entries, offsets)
    corrected = checked(fibres, is_diagonal(n, 2)).sum(axis=1, keepdims=True)
    total = jnp.where(jnp.arange(total.shape[1])[None, :] == offsets[:, None], corrected, total)
    return total.reshape(n, -1, n).sum(axis=1)

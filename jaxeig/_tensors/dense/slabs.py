"""Contraction of a dense tensor with a vector of wide numbers.

Each entry is scaled by its own power of two, which takes a temporary array. A large tensor is
therefore processed in slabs, which are slices along its second axis. A large tensor is also the
only case in which the order of the Jacobian's contractions is chosen by hand.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._numerics.graph import Blocks, node_numbers
from ..._numerics.types import Exponents, Flag, Square, Vector
from ..._numerics.wide import ZERO_EXPONENT, Wide, exponent_of, ldexp, safe_minimum, scale_entries
from ..._runtime.control import when
from .contractions import (
    all_equal,
    along_axes,
    contract,
    contract_last_off_diagonal,
    contract_middle,
    is_diagonal,
    is_large,
    partials,
)

T = TypeVar("T")


class Slab:
    """A slice `A[:, start : start + k]` of a dense tensor A, which is held in `entries`.

    `Slab(A, 0)` is the whole tensor.
    """

    def __init__(self, entries: Array, start: Array | int) -> None:
        self.entries, self.start = entries, start

    def vectors(self, x: Array) -> list[Array]:
        """Return, for each axis, the part of x that the slab covers along that axis."""
        second = lax.dynamic_slice_in_dim(x, self.start, self.entries.shape[1])
        return [second if axis == 1 else x for axis in range(self.entries.ndim)]

    def along(self, x: Array) -> list[Array]:
        """Return `vectors(x)`, with each reshaped to broadcast along its own axis."""
        order = self.entries.ndim
        return [along_axes(part, order)[axis] for axis, part in enumerate(self.vectors(x))]

    def embed_columns(self, columns: Array) -> Array:
        """Embed the columns that belong to this slab in an n × n matrix of zeros."""
        full = jnp.zeros((len(columns),) * 2, columns.dtype)
        return lax.dynamic_update_slice_in_dim(full, columns, self.start, axis=1)

    def within(self, blocks: Blocks) -> Array:
        """Return the entries, with zeros on the diagonal and where they join different blocks."""
        n, order = len(self.entries), self.entries.ndim
        whole = self.entries.shape[1] == n
        diagonal = is_diagonal(n, order) if whole else all_equal(self.along(node_numbers(n)))
        return jnp.where(all_equal(self.along(blocks.labels)) & ~diagonal, self.entries, 0)

    def leading_exponents(self, x: Wide, blocks: Blocks) -> Exponents:
        """Return the approximate binary exponent of each row's largest term at x."""
        exponents = exponent_of(self.within(blocks)) + sum(self.along(x.exponent)[1:])
        return exponents.reshape(len(exponents), -1).max(axis=1)

    def scaled(self, x: Wide, blocks: Blocks, leading: Exponents) -> Array:
        """Return `within(blocks)`, scaled by the exponents of x and divided by `2**leading`.

        Contracting the result with the mantissa of x gives this slab's part of `scaled_coupling`.
        """
        exponent = sum(self.along(x.exponent)[1:]) - self.along(leading)[0]
        return scale_entries(self.within(blocks), exponent, self.entries.ndim)


def reduce_over_slabs(entries: Array, visit: Callable[[Slab], T], merge: Callable, empty: T) -> T:
    """Apply `visit` to each slab, and combine the results with `merge`, starting from `empty`.

    A small tensor is a single slab. Slicing along axis 1 moves no data between devices if the rows
    are sharded.
    """
    if not is_large(entries):
        return visit(Slab(entries, 0))

    def add(j: Array, total: T) -> T:
        return jax.tree.map(
            merge, total, visit(Slab(lax.dynamic_slice_in_dim(entries, j, 1, axis=1), j))
        )

    return lax.fori_loop(0, len(entries), add, empty)


def large_wide_coupling(entries: Array, x: Wide, blocks: Blocks, underflow: Vector) -> Wide:
    """Return `wide_coupling` in a form whose Jacobian takes two passes over the tensor, not n.

    The n × n Jacobian is formed by the product rule, with x contracted first. The n tangents of
    `jax.jacfwd` are then multiplied by that matrix and never by the tensor. Ordinary floats are
    tried first. The entries are scaled one by one only if there are several blocks, or if a result
    was out of range.
    """
    fixed = lax.stop_gradient(x)
    in_floats, in_range = _linearise_in_floats(entries, fixed, underflow)
    coupling, jacobian = when(
        ~(in_range & blocks.is_single()),
        lambda _: _linearise_by_slabs(entries, fixed, blocks),
        in_floats,
    )
    # The value of this term is zero, but it gives the result the right first derivative.
    linear_term = jnp.matmul(jacobian, x.mantissa - fixed.mantissa, precision="highest")
    return Wide(coupling.mantissa + linear_term, coupling.exponent)


def _linearise_by_slabs(entries: Array, x: Wide, blocks: Blocks) -> tuple[Wide, Square]:
    """Return the coupling, and the Jacobian of its mantissa with respect to the mantissa of x."""
    lowest = jnp.full_like(x.exponent, 2 * ZERO_EXPONENT)
    leading = reduce_over_slabs(
        entries, lambda s: s.leading_exponents(x, blocks), jnp.maximum, lowest
    )

    def visit(slab: Slab) -> tuple[Vector, Square]:
        scaled, vectors = slab.scaled(x, blocks, leading), slab.vectors(x.mantissa)[1:]
        contracted = contract(scaled, vectors[-1:])
        parts = [*partials(contracted, vectors[:-1]), contract_middle(scaled, vectors[:-1])]
        return contract(contracted, vectors[:-1]), slab.embed_columns(parts[0]) + sum(parts[1:])

    empty = jnp.zeros_like(x.mantissa), jnp.zeros(entries.shape[:2], entries.dtype)
    coupling, jacobian = reduce_over_slabs(entries, visit, jnp.add, empty)
    return Wide(coupling, leading), jacobian


def _linearise_in_floats(
    entries: Array, x: Wide, underflow: Vector
) -> tuple[tuple[Wide, Square], Flag]:
    """Compute `_linearise_by_slabs` for a single block, without scaling each entry.

    The second result says whether the first is reliable, which it is if nothing underflowed or
    overflowed.
    """
    degree, peak_exponent = entries.ndim - 1, x.exponent.max() + 1
    scales = ldexp(jnp.ones_like(x.mantissa), x.exponent - peak_exponent)
    scaled_x = x.mantissa * scales
    vectors = [scaled_x] * (degree - 1)
    contracted = contract_last_off_diagonal(entries, scaled_x)
    coupling = contract(contracted, vectors)
    # The diagonal of the derivative along the last axis would include the tensor's diagonal
    # entries, so it is masked. The correct values follow from Euler's identity for homogeneous
    # functions: that derivative times x equals the coupling.
    eye = jnp.eye(len(entries), dtype=bool)
    by_last_axis = jnp.where(eye, 0, contract_middle(entries, vectors))
    remainder = jnp.maximum(coupling - contract(by_last_axis, [scaled_x]), 0)
    diagonal = remainder / jnp.where(scaled_x > 0, scaled_x, 1)
    jacobian = sum(partials(contracted, vectors), jnp.where(eye, diagonal[:, None], by_last_axis))
    in_range = ((coupling >= underflow) & jnp.isfinite(coupling)).all()
    in_range &= jnp.isfinite(jacobian).all()
    in_range &= scales.min() ** degree >= safe_minimum(entries.dtype)
    wide = Wide.of(coupling)
    jacobian = ldexp(jacobian * scales[None, :], -wide.exponent[:, None])
    return (Wide(wide.mantissa, wide.exponent + degree * peak_exponent), jacobian), in_range

"""Tensors that are stored as a full array."""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._linear.choice import Tags
from ..._numerics.graph import Blocks
from ..._numerics.matrices import identity
from ..._numerics.pattern import Pattern
from ..._numerics.types import Exponents, Vector
from ..._numerics.wide import Wide, safe_minimum
from ..._runtime.control import when
from ..._runtime.host import is_local
from ..arrays import input_roundings
from ..solvable import Inspection, Rounding, Solvable
from .contractions import (
    along_axes,
    checked_sums,
    contract,
    contract_last_off_diagonal,
    diagonal_of,
    is_diagonal,
    is_large,
)
from .slabs import Slab, large_wide_coupling, reduce_over_slabs

# Codes for the kinds of entry, in increasing order of severity, so that a maximum finds the worst.
# `_ZERO` and `_NEGATIVE` apply only off the diagonal. Any other finite entry has the code 0.
_ZERO, _NEGATIVE, _NONFINITE = 1, 2, 3


class DenseTensor(Solvable):
    """A tensor of order m and dimension n, whose `entries` are an array of shape `(n,) * m`."""

    entries: Float[Array, "..."]

    def __check_init__(self) -> None:
        check_shape(self.entries.shape)

    @property
    def order(self) -> int:
        return self.entries.ndim

    @property
    def dim(self) -> int:
        return self.entries.shape[0]

    def diagonal(self) -> Vector:
        return diagonal_of(self.entries)

    def coupling(self, x: Vector) -> Vector:
        if is_large(self.entries):
            return contract(contract_last_off_diagonal(self.entries, x), [x] * (self.order - 2))
        # Masking copies the tensor. In a loop XLA makes the copy only once, and each contraction is
        # then twice as fast.
        masked = jnp.where(is_diagonal(self.dim, self.order), 0, self.entries)
        return contract(masked, [x] * (self.order - 1))

    @property
    def dtype(self) -> jnp.dtype:
        return self.entries.dtype

    def tags(self) -> Tags:
        return Tags(self.dim, local=is_local(self), dense=True)

    def inspect(self) -> Inspection:
        def worst_entry(_: object = None) -> Array:
            entries, off_diagonal = self.entries, ~is_diagonal(self.dim, self.order)
            kinds = jnp.where(entries < 0, jnp.int32(_NEGATIVE), _ZERO)
            kinds = jnp.where(off_diagonal & (entries <= 0), kinds, 0)
            return jnp.where(jnp.isfinite(entries), kinds, _NONFINITE).max()

        if is_large(self.entries):
            # Finite row sums and a finite diagonal prove that the tensor is valid. Only otherwise
            # is a second pass needed to classify the entries.
            sums = checked_sums(self.entries)
            row_sums = sums.sum(axis=1)
            may_be_invalid = ~(jnp.isfinite(row_sums) & jnp.isfinite(self.diagonal())).all()
            worst = when(may_be_invalid, worst_entry, jnp.int32(0))
            # If every row depends on every other node, the tensor is irreducible.
            may_split = ~((sums > 0) | identity(self.dim, bool)).all()
        else:
            ones, worst = jnp.ones(self.dim, self.dtype), worst_entry()
            row_sums = contract(
                contract_last_off_diagonal(self.entries, ones), [ones] * (self.order - 2)
            )
            may_split = worst >= _ZERO
        single = Blocks.single(self.dim)
        return Inspection(worst < _NONFINITE, worst != _NEGATIVE, single, may_split, row_sums)

    def describe_fault(self) -> str | None:
        entries = np.asarray(self.entries)
        bad = entries < 0
        bad[(np.arange(self.dim),) * self.order] = False
        bad |= ~np.isfinite(entries)
        index = tuple(int(i) for i in np.unravel_index(bad.argmax(), bad.shape))
        return f"entry {index} is {entries[index]}" if bad[index] else None

    def rounding(self) -> Rounding:
        from_input, terms = input_roundings(self.dtype), 2 * self.dim ** (self.order - 1)
        # Each of the m - 1 contractions is allowed one multiplication and n additions.
        count = jnp.array((self.order - 1) * (self.dim + 1) + from_input, self.dtype)
        diagonal = jnp.abs(self.diagonal()) if from_input else jnp.zeros((), self.dtype)
        underflow = jnp.array(terms * safe_minimum(self.dtype), self.dtype)
        return Rounding(count, count, diagonal, underflow)

    def scaled_coupling(self, x: Wide, blocks: Blocks, leading: Exponents) -> Vector:
        # With a single product, XLA writes the gradient of the entries in one pass.
        monomials = functools.reduce(operator.mul, along_axes(x.mantissa, self.order - 1))
        scaled = Slab(self.entries, 0).scaled(x, blocks, leading)
        return jnp.tensordot(scaled, monomials, self.order - 1, precision="highest")

    def wide_coupling(self, x: Wide, blocks: Blocks) -> Wide:
        if is_large(self.entries):
            return large_wide_coupling(self.entries, x, blocks, self.rounding().underflow)
        whole = Slab(self.entries, 0)
        leading = whole.leading_exponents(x, blocks)
        coupling = whole.scaled(x, blocks, leading)
        # A matrix product handles all the tangents of a Jacobian at once.
        for _ in range(self.order - 1):
            coupling = jnp.matmul(coupling, x.mantissa, precision="highest")
        return Wide(coupling, leading)

    def graph(self, blocks: Blocks) -> Pattern:
        def adjacency(slab: Slab) -> Bool[Array, "n n"]:
            """Whether row i has a positive entry in this slab with j among its other indices."""
            present, axes = slab.within(blocks) > 0, set(range(1, self.order))
            # A small tensor can be copied. With each axis in turn swapped into position 1, a single
            # reduction covers them all.
            if not is_large(self.entries):
                swapped = [jnp.swapaxes(present, 1, axis) for axis in sorted(axes)]
                return functools.reduce(jnp.logical_or, swapped).any(axis=tuple(axes - {1}))
            parts = [present.any(axis=tuple(axes - {axis})) for axis in sorted(axes)]
            return functools.reduce(jnp.logical_or, parts[1:], slab.embed_columns(parts[0]))

        def coupling(x: Vector) -> Vector:
            # The sums are kept finite, because infinity times a zero of x would give NaN.
            sums = contract_last_off_diagonal(self.entries, x)
            for _ in range(self.order - 2):
                sums = contract(jnp.minimum(sums, jnp.finfo(self.dtype).max), [x])
            return sums

        empty = jnp.zeros((self.dim, self.dim), bool)
        return Pattern(
            coupling, self.dtype, reduce_over_slabs(self.entries, adjacency, jnp.logical_or, empty)
        )


def check_shape(shape: tuple[int, ...]) -> None:
    """Raise a `ValueError` unless the shape is `(n,) * m` with n >= 1 and m >= 2."""
    if len(shape) < 2:
        raise ValueError(f"A tensor needs order 2 or more, but this one has shape {shape}.")
    if len(set(shape)) != 1:
        raise ValueError(
            f"A tensor needs all axes of one length, but this one has shape {shape}. "
            "For a batch of tensors, use jax.vmap."
        )
    if shape[0] == 0:
        raise ValueError(f"The tensor is empty: its shape is {shape}.")

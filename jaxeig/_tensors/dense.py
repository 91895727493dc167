"""Dense tensors."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._linear.choice import Tags
from .._numerics.control import when
from .._numerics.graph import NO_KEY, Blocks, Keys, Mask, split_by_keys
from .._numerics.wide import ZERO_EXPONENT, Wide, exponent_of, ldexp, safe_minimum
from .arrays import given_roundings
from .base import Exponents, Vector
from .contractions import (
    UNROLL,
    checked_sums,
    contract,
    contract_middle,
    diagonal_of,
    first_product,
    is_diagonal,
    partials,
)
from .slabs import SMALL, Slab, over_slabs
from .solvable import AbstractExplicitTensor, Inspection, Rounding

Square = Float[Array, "n n"]

_MODELLED = 32  # nodes, from which a sweep costs many times what a sweep of its model does
_FACTORISED = 100  # rows, up to which a matrix's LU costs only a few dozen products with it
_TINY = 2**12  # entries, up to which a hundred tensors fit in the cache


class DenseTensor(AbstractExplicitTensor):
    """An array of shape `(n,) * m`."""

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
        return contract(first_product(self.entries, x), [x] * (self.order - 2))

    @property
    def dtype(self) -> jnp.dtype:
        return self.entries.dtype

    @property
    def prefers_products(self) -> bool:
        return self.order == 2 and self.dim > _FACTORISED

    def tags(self) -> Tags:
        return super().tags()._replace(dense=True)

    def coupling_with_model(
        self, x: Vector, inspection: Inspection
    ) -> tuple[Vector, Callable[[Vector], Vector] | None]:
        sums = inspection.column_sums
        if sums is None:
            return self.coupling(x), None
        first, before = first_product(self.entries, x), contract(sums, [x])

        def model(y: Vector) -> Vector:
            """Exact along the middle axes. Along the last, it responds as at a vector of ones."""
            return contract(first, [y] * (self.order - 2)) * contract(sums, [y]) / before

        return contract(first, [x] * (self.order - 2)), model

    def tiny_array(self) -> Array | None:
        return self.entries if self.dim <= UNROLL and self.entries.size <= _TINY else None

    def link_weights(self) -> Array:
        return jnp.where(is_diagonal(self.dim, self.order), 0, self.entries)

    def thinned(self, factors: Array) -> "DenseTensor":
        return DenseTensor(self.entries * jnp.where(is_diagonal(self.dim, self.order), 1, factors))

    def inspect(self) -> Inspection:
        sums = checked_sums(self.entries)
        row_sums = sums.sum(axis=1)

        def look_closely(_: Array) -> Array:
            negative = (self.entries < 0) & ~is_diagonal(self.dim, self.order)
            return jnp.stack([jnp.isfinite(self.entries).all(), ~negative.any()])

        suspect = ~(jnp.isfinite(row_sums) & jnp.isfinite(self.diagonal())).all()
        finite, nonnegative = when(suspect, look_closely, jnp.ones(2, bool))
        linked = (sums > 0) | jnp.eye(self.dim, dtype=bool)
        found = Inspection(finite, nonnegative, Blocks.single(self.dim), linked.all(), row_sums)
        modelled = self.order > 2 and self.dim >= _MODELLED and self.entries.size > SMALL
        return found._replace(column_sums=sums if modelled else None)

    def describe_fault(self) -> str | None:
        entries = np.asarray(self.entries)
        bad = entries < 0
        bad[(np.arange(self.dim),) * self.order] = False
        bad |= ~np.isfinite(entries)
        index = tuple(int(i) for i in np.unravel_index(bad.argmax(), bad.shape))
        return f"entry {index} is {entries[index]}" if bad[index] else None

    def rounding(self) -> Rounding:
        given = given_roundings(self.dtype)
        count = jnp.full(self.dim, (self.order - 1) * (self.dim + 1) + given, self.dtype)
        terms = 2 * self.dim ** (self.order - 1)
        floor = jnp.full_like(count, terms * safe_minimum(self.dtype))
        diagonal = jnp.abs(self.diagonal()) if given else jnp.zeros_like(count)
        return Rounding(count, count, diagonal, floor)

    def leading_exponents(self, x: Wide, blocks: Blocks) -> Exponents:
        def visit(slab: Slab) -> Exponents:
            sizes = exponent_of(slab.within(blocks)) + sum(slab.along(x.exponent)[1:])
            return sizes.reshape(self.dim, -1).max(axis=1)

        return over_slabs(
            self.entries, visit, jnp.maximum, jnp.full_like(x.exponent, 2 * ZERO_EXPONENT)
        )

    def scaled_coupling(self, x: Wide, blocks: Blocks, leading: Exponents) -> Vector:
        slab = Slab(self.entries, 0)
        scaled = slab.scaled(x, blocks, leading)
        if self.order == 2:
            return contract(scaled, [x.mantissa])
        # Entry by entry, so that XLA writes the gradient in one fused pass.
        terms = functools.reduce(jnp.multiply, slab.along(x.mantissa)[1:], scaled)
        return terms.reshape(self.dim, -1).sum(axis=1)

    def wide_coupling(self, x: Wide, blocks: Blocks) -> Wide:
        fixed = lax.stop_gradient(x)
        coupling, jacobian = self._linearise(fixed, blocks)
        # The product rule, with x contracted before the tangent: `jax.jacfwd` then pushes its n
        # tangents through an n-by-n matrix and not through the tensor.
        change = jnp.matmul(jacobian, x.mantissa - fixed.mantissa, precision="highest")
        return Wide(coupling.mantissa + change, coupling.exponent)

    def _linearise(self, x: Wide, blocks: Blocks) -> tuple[Wide, Square]:
        """The coupling, and the derivative of its mantissa with respect to that of x."""

        def rescaled(_: object = None) -> tuple[Wide, Square]:
            leading = self.leading_exponents(x, blocks)

            def visit(slab: Slab) -> tuple[Vector, Square]:
                scaled, vectors = slab.scaled(x, blocks, leading), slab.vectors(x.mantissa)[1:]
                first = contract(scaled, vectors[-1:])
                parts = [*partials(first, vectors[:-1]), contract_middle(scaled, vectors[:-1])]
                return contract(first, vectors[:-1]), slab.place(parts[0]) + sum(parts[1:])

            empty = jnp.zeros_like(x.mantissa), jnp.zeros((self.dim, self.dim), self.dtype)
            coupling, jacobian = over_slabs(self.entries, visit, jnp.add, empty)
            return Wide(coupling, leading), jacobian

        if self.entries.size <= SMALL:
            return rescaled()  # cheap enough that the plain way is not worth compiling
        plain, safe = self._linearise_plainly(x)
        return when(~(safe & blocks.is_single()), rescaled, plain)

    def _linearise_plainly(self, x: Wide) -> tuple[tuple[Wide, Square], Bool[Array, ""]]:
        """`_linearise` in two passes over the tensor, and whether it was free of underflow."""
        top = x.exponent.max() + 1
        unit = ldexp(jnp.ones_like(x.mantissa), x.exponent - top)
        plain = x.mantissa * unit
        vectors = [plain] * (self.order - 2)
        first = first_product(self.entries, plain)
        coupling = contract(first, vectors)
        # The last axis's part has the diagonal entries on its diagonal. Euler's identity for
        # homogeneous functions gives what belongs there.
        eye = jnp.eye(self.dim, dtype=bool)
        last = jnp.where(eye, 0, contract_middle(self.entries, vectors))
        own = jnp.maximum(coupling - contract(last, [plain]), 0) / jnp.where(plain > 0, plain, 1)
        jacobian = sum(partials(first, vectors), jnp.where(eye, own[:, None], last))
        safe = (coupling >= self.rounding().underflow).all() & jnp.isfinite(jacobian).all()
        safe &= jnp.isfinite(coupling).all() & (
            unit.min() ** (self.order - 1) >= safe_minimum(self.dtype)
        )
        wide = Wide.of(coupling)
        jacobian = ldexp(jacobian * unit[None, :], -wide.exponent[:, None])
        return (Wide(wide.mantissa, wide.exponent + (self.order - 1) * top), jacobian), safe

    def split(self, blocks: Blocks, live: Mask) -> Blocks:
        def visit(slab: Slab) -> Bool[Array, "n n"]:
            present, axes = slab.within(blocks) > 0, set(range(1, self.order))
            parts = [present.any(axis=tuple(axes - {axis})) for axis in sorted(axes)]
            return functools.reduce(jnp.logical_or, parts[1:], slab.place(parts[0]))

        links = over_slabs(
            self.entries, visit, jnp.logical_or, jnp.zeros((self.dim, self.dim), bool)
        )
        links &= live[:, None]

        def spread(down: Keys, up: Keys) -> tuple[Keys, Keys]:
            return (
                jnp.where(links, down[None, :], NO_KEY).min(axis=1),
                jnp.where(links, up[:, None], NO_KEY).min(axis=0),
            )

        return Blocks(split_by_keys(self.dim, spread))


def check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) < 2:
        raise ValueError(f"A tensor needs order 2 or more, but this one has shape {shape}.")
    if len(set(shape)) != 1:
        raise ValueError(
            f"A tensor needs all axes of one length, but this one has shape {shape}. "
            "For a batch of tensors, use jax.vmap."
        )
    if shape[0] == 0:
        raise ValueError(f"The tensor is empty: its shape is {shape}.")

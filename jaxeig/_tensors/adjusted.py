"""A tensor with scaled rows or a shifted diagonal, which wraps the original without copying it."""

from typing import TypeGuard

import jax.numpy as jnp
import numpy as np

from .._linear.choice import Tags
from .._linear.operators import Entries
from .._numerics.graph import Blocks
from .._numerics.pattern import Graph
from .._numerics.types import Exponents, Vector
from .._numerics.wide import Wide, safe_minimum
from .._runtime.control import hidden
from .._runtime.host import is_local
from .arrays import input_roundings
from .base import AbstractTensor
from .solvable import Inspection, Rounding, Solvable


class AdjustedTensor(Solvable):
    """A tensor whose row i is `scale[i]` times that of `base`, plus `shift[i]` on the diagonal.

    Attributes:
        base: The tensor that is adjusted. Despite the annotation, it may be a user's own
            `AbstractTensor` until `prepare` replaces that by an `Opaque`.
        scale: A nonnegative factor for each row, or `None` for no scaling.
        shift: What is added to the diagonal after scaling, or `None` for no shift.
    """

    base: Solvable
    scale: Vector | None
    shift: Vector | None

    @property
    def order(self) -> int:
        return self.base.order

    @property
    def dim(self) -> int:
        return self.base.dim

    @property
    def symmetric(self) -> bool:
        return self.base.symmetric and self.scale is None

    def diagonal(self) -> Vector:
        diagonal = self._times_scale(self.base.diagonal())
        return diagonal if self.shift is None else hidden(diagonal + hidden(self.shift))

    def coupling(self, x: Vector) -> Vector:
        return self._times_scale(self.base.coupling(x))

    def _times_scale(self, rows: Vector) -> Vector:
        return rows if self.scale is None else hidden(self.scale) * rows

    @property
    def dtype(self) -> jnp.dtype:
        return self.base.dtype

    def tags(self) -> Tags:
        return self.base.tags()._replace(local=is_local(self))

    def graph(self, blocks: Blocks) -> Graph:
        graph = self.base.graph(blocks)
        return graph if self.scale is None else graph.in_rows(self.scale > 0)

    def jacobian(self, x: Wide, blocks: Blocks, leading: Exponents) -> Entries:
        scale = self.wide_scale()
        entries = self.base.jacobian(x, blocks, leading - scale.exponent)
        entries = entries.scaled(scale.mantissa, jnp.ones_like(scale.mantissa))
        return entries._replace(links=entries.links.in_rows(scale.mantissa > 0))

    def inspect(self) -> Inspection:
        inspection = self.base.inspect()
        inspection = inspection._replace(
            finite=inspection.finite & jnp.isfinite(self.diagonal()).all()
        )
        if self.scale is None:
            return inspection
        # A scale of zero removes a row's entries, which can split a block.
        no_zero_rows = (self.scale > 0).all()
        return inspection._replace(
            nonnegative=inspection.nonnegative & ~(self.scale < 0).any(),
            may_split=inspection.may_split | ~no_zero_rows,
            row_sums=self._times_scale(inspection.row_sums),
        )

    def describe_fault(self) -> str | None:
        if self.scale is not None:
            bad = ~np.isfinite(self.scale) | (np.asarray(self.scale) < 0)
            if bad.any():
                return f"the scale of row {bad.argmax()} is {self.scale[bad.argmax()]}"
        return self.base.describe_fault() or super().describe_fault()

    def rounding(self) -> Rounding:
        plain, wide, diagonal, underflow = self.base.rounding()
        from_input = input_roundings(self.dtype)
        if self.scale is not None:
            diagonal = self._times_scale(
                diagonal + (1 + from_input) * jnp.abs(self.base.diagonal())
            )
            underflow = self._times_scale(underflow) + safe_minimum(underflow.dtype)
        if self.shift is not None:
            diagonal += jnp.abs(self.diagonal()) + from_input * jnp.abs(self.shift)
        # Multiplying by the scale is one more rounding, and the scale may itself be rounded.
        return Rounding(plain + 1 + from_input, wide + 1 + from_input, diagonal, underflow)

    def wide_scale(self) -> Wide:
        """Return the row scales as wide numbers, or ones if there is no scaling."""
        return Wide.factor(jnp.ones(self.dim, self.dtype) if self.scale is None else self.scale)

    def scaled_coupling(self, x: Wide, blocks: Blocks, leading: Exponents) -> Vector:
        scale = self.wide_scale()
        return scale.mantissa * self.base.scaled_coupling(x, blocks, leading - scale.exponent)

    def wide_coupling(self, x: Wide, blocks: Blocks) -> Wide:
        return self.wide_scale().times(self.base.wide_coupling(x, blocks))


def is_built_in(tensor: AbstractTensor) -> TypeGuard[Solvable]:
    """Whether the tensor is one of ours, or of a subclass that changes none of its values."""
    methods = type(tensor).diagonal, type(tensor).coupling
    ours = all(getattr(method, "__module__", "").startswith("jaxeig.") for method in methods)
    return ours and isinstance(tensor, Solvable)


def base_of(tensor: AbstractTensor) -> AbstractTensor:
    """Return the tensor inside any `AdjustedTensor` wrappers."""
    while isinstance(tensor, AdjustedTensor):
        tensor = tensor.base
    return tensor

"""Support for a user's own tensor, which provides only `diagonal` and `coupling`."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._linear.choice import Tags
from .._numerics.graph import Blocks, node_numbers
from .._numerics.pattern import Pattern
from .._numerics.types import Exponents, Flag, Vector
from .._numerics.wide import Wide, exponent_of, ldexp, safe_minimum, scale_entries
from .._runtime.closures import Closure
from .._runtime.control import anywhere, hidden
from .._runtime.host import is_local
from .._runtime.programs import jit
from .arrays import input_roundings
from .base import AbstractTensor
from .solvable import Inspection, Rounding, Solvable

# pyright: reportIncompatibleMethodOverride=false


class Opaque(Solvable):
    """A tensor that can only be applied to a vector. It no longer refers to the user's class.

    Attributes:
        diagonal_entries: The diagonal, which is evaluated once.
        product: The coupling, as it was traced.
    """

    diagonal_entries: Vector
    product: Closure
    order: int = eqx.field(static=True)
    _symmetric: bool = eqx.field(static=True)
    _roundings: int = eqx.field(static=True)

    @staticmethod
    def of(tensor: AbstractTensor) -> "Opaque":
        """Take a user's own tensor as it is now, and check what its methods return."""
        diagonal = _evaluated(Closure.of_method(lambda t: jnp.asarray(t.diagonal()), tensor))
        if not jnp.issubdtype(diagonal.dtype, jnp.floating):
            raise ValueError(f"diagonal must return floats, not {diagonal.dtype}.")
        x = jax.ShapeDtypeStruct((tensor.dim,), diagonal.dtype)
        product = Closure.of_method(lambda tensor, x: tensor.coupling(x), tensor, x)
        for name, output in {"diagonal": diagonal, "coupling": product.shapes()}.items():
            if (output.shape, output.dtype) != (x.shape, x.dtype):
                raise ValueError(
                    f"{name} must return {tensor.dim} values of dtype {x.dtype}, "
                    f"not {output.dtype} of shape {output.shape}."
                )
        facts = int(tensor.order), bool(tensor.symmetric), int(tensor.roundings)
        return Opaque(diagonal.astype(x.dtype), product, *facts)

    @property
    def dim(self) -> int:
        return len(self.diagonal_entries)

    @property
    def dtype(self) -> jnp.dtype:
        return self.diagonal_entries.dtype

    @property
    def symmetric(self) -> bool:
        return self._symmetric

    @property
    def roundings(self) -> int:
        return self._roundings

    def diagonal(self) -> Vector:
        return hidden(self.diagonal_entries)

    def coupling(self, x: Vector) -> Vector:
        return self.product(x)

    def tags(self) -> Tags:
        return Tags(self.dim, local=is_local(self), opaque=True)

    def inspect(self) -> Inspection:
        """The entries are not accessible, so only the diagonal and the row sums are checked."""
        diagonal = self.diagonal()
        row_sums = self.coupling(jnp.ones_like(diagonal))
        finite = jnp.isfinite(diagonal).all() & jnp.isfinite(row_sums).all()
        return Inspection(
            finite, ~(row_sums < 0).any(), Blocks.single(self.dim), jnp.array(True), row_sums
        )

    def rounding(self) -> Rounding:
        count = jnp.full(self.dim, self.roundings, self.dtype)
        diagonal = input_roundings(self.dtype) * jnp.abs(self.diagonal())
        return Rounding(count, count, diagonal, count * safe_minimum(self.dtype))

    def graph(self, blocks: Blocks) -> Pattern:
        return Pattern(self.coupling, self.dtype)

    def wide_coupling(self, x: Wide, blocks: Blocks) -> Wide:
        """Evaluate the coupling in floats, with each block of x scaled to a maximum near 1.

        Components far below their block's maximum can still underflow. `underflowed` detects that.
        """
        peak = blocks.max(x.exponent)
        coupling = self._coupling_within(ldexp(x.mantissa, x.exponent - peak), blocks)
        exponent = exponent_of(coupling)
        return Wide(
            scale_entries(coupling, -exponent, self.order), exponent + (self.order - 1) * peak
        )

    def scaled_coupling(self, x: Wide, blocks: Blocks, leading: Exponents) -> Vector:
        peak = blocks.max(x.exponent)
        coupling = self._coupling_within(ldexp(x.mantissa, x.exponent - peak), blocks)
        return scale_entries(coupling, (self.order - 1) * peak - leading, self.order)

    def _coupling_within(self, x: Vector, blocks: Blocks) -> Vector:
        """Return the coupling of each block on its own, which costs one contraction a block."""

        def add_block(total: Vector, label: Array) -> tuple[Vector, None]:
            inside = blocks.labels == label

            def update() -> Vector:
                return jnp.where(inside, self.coupling(jnp.where(inside, x, 0)), total)

            return lax.cond(inside.any(), update, lambda: total), None

        def each_block() -> Vector:
            return lax.scan(jax.checkpoint(add_block), jnp.zeros_like(x), node_numbers(self.dim))[0]

        return lax.cond(anywhere(~blocks.is_single()), each_block, lambda: self.coupling(x))


@jit
def _evaluated(closure: Closure) -> Vector:
    return closure()


def underflowed(tensor: Solvable, x: Wide, ratios: Wide, blocks: Blocks) -> Flag:
    """Whether underflow may have removed terms from the ratios at x.

    This can happen only for a user's own tensor, whose coupling is evaluated in ordinary floats.
    """
    if not tensor.tags().opaque:
        return jnp.array(False)
    # Estimate the floats that `Opaque.wide_coupling` computed from the scaled x.
    power = Wide(x.mantissa, x.exponent - blocks.max(x.exponent)).power(tensor.order - 1)
    coupling = ldexp(ratios.mantissa, ratios.exponent + power.exponent)
    small = coupling < tensor.rounding().underflow
    small |= power.to_float() < safe_minimum(tensor.dtype)
    return jnp.any(small & (blocks.sizes() > 1))

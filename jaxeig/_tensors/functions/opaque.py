"""A tensor that can only be applied to a vector, such as an `Operator` or a user's own class."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._linear.choice import Tags
from ..._numerics.graph import Blocks, Whole, node_numbers
from ..._numerics.matrices import SIZES
from ..._numerics.pattern import Pattern
from ..._numerics.types import Exponents, Flag, Scalar, Vector
from ..._numerics.wide import Wide, exponent_of, ldexp, safe_minimum, scale_entries
from ..._runtime.closures import Closure
from ..._runtime.control import anywhere, hidden
from ..._runtime.host import is_local
from ..._runtime.programs import jit
from ..._runtime.tangents import constant
from ..arrays import input_roundings
from ..base import AbstractTensor
from ..solvable import Inspection, Rounding, Solvable
from .formed import Formed
from .probes import Findings, probe

# pyright: reportIncompatibleMethodOverride=false


class Opaque(Solvable):
    """The trace of a user's code. It no longer refers to their function or class.

    Attributes:
        diagonal_entries: The diagonal, which is evaluated once.
        product: The coupling, as it was traced.
        count: The roundings that may affect one term of the coupling.
        findings: What the probes have shown, once the tensor has been `examined`.
    """

    diagonal_entries: Vector
    product: Closure
    count: Scalar | int
    findings: Findings | None
    order: int = eqx.field(static=True)
    _symmetric: bool = eqx.field(static=True)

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
        facts = int(tensor.roundings), None, int(tensor.order), bool(tensor.symmetric)
        return Opaque(diagonal.astype(x.dtype), product, *facts)

    @staticmethod
    def of_product(
        product: Callable[[Vector], Vector], diagonal: Vector, count: Scalar
    ) -> Solvable:
        """A matrix that is derived from a valid tensor, and so needs no probes."""
        closure, yes = Closure.of(product, diagonal), jnp.array(True)
        findings = Findings(constant(closure(jnp.ones_like(diagonal))), yes, yes, yes, 0 * count)
        tensor = Opaque(diagonal, closure, count, findings, 2, False)
        return Formed.of(tensor) if tensor.dim <= SIZES.max_small else tensor

    def examined(self) -> Solvable:
        """Probe the function. A small matrix is formed too, and the function is not used again."""
        if self.order == 2 and self.dim <= SIZES.max_small:
            return _formed(self)
        findings = _probed(constant(self))
        facts = self.count, findings, self.order, self._symmetric
        return Opaque(self.diagonal_entries, self.product, *facts)

    @property
    def dim(self) -> int:
        return len(self.diagonal_entries)

    @property
    def dtype(self) -> jnp.dtype:
        return self.diagonal_entries.dtype

    @property
    def symmetric(self) -> bool:
        return self._symmetric

    def diagonal(self) -> Vector:
        return hidden(self.diagonal_entries)

    def coupling(self, x: Vector) -> Vector:
        return self.product(x)

    def tags(self) -> Tags:
        return Tags(self.dim, local=is_local(self), opaque=True, applied=True)

    def inspect(self) -> Inspection:
        found, blocks = self.findings or _probed(self), Blocks.single(self.dim)
        finite = found.finite & jnp.isfinite(self.diagonal()).all()
        row_sums = found.row_sums.clip(0)
        inspection = Inspection(finite, found.nonnegative, blocks, jnp.array(True), row_sums)
        return inspection._replace(homogeneous=found.homogeneous)

    def describe_fault(self) -> str | None:
        found = self.findings or _probed(self)
        if not found.finite:
            return "the function is not finite at a vector of zeros, of ones, or of other sizes"
        if not found.nonnegative:
            return "the function has a negative output for a positive vector"
        return super().describe_fault()

    def rounding(self) -> Rounding:
        count = jnp.asarray(self.count, self.dtype)
        diagonal = input_roundings(self.dtype) * jnp.abs(self.diagonal())
        errors = Rounding(count, count, diagonal, count * safe_minimum(self.dtype))
        if self.findings is None:
            return errors
        # The probes' own rounding explains a small defect. One beyond that counts as error too.
        seen = self.findings.defect / (float(jnp.finfo(self.dtype).eps) / 2)
        return errors._replace(plain=jnp.fmax(count, seen), wide=jnp.fmax(count, seen))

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
        if isinstance(blocks, Whole):
            return self.coupling(x)

        def add_block(total: Vector, block: tuple[Array, Array]) -> tuple[Vector, None]:
            def update() -> Vector:
                inside = blocks.labels == block[0]
                return jnp.where(inside, self.coupling(jnp.where(inside, x, 0)), total)

            return lax.cond(block[1], update, lambda: total), None

        def each_block() -> Vector:
            labels = node_numbers(self.dim), jnp.zeros(self.dim, bool).at[blocks.labels].set(True)
            return lax.scan(jax.checkpoint(add_block), jnp.zeros_like(x), labels)[0]

        return lax.cond(anywhere(~blocks.is_single()), each_block, lambda: self.coupling(x))


@jit
def _evaluated(closure: Closure) -> Vector:
    return closure()


@jit
def _probed(tensor: Opaque) -> Findings:
    return probe(tensor.coupling, tensor.diagonal_entries, tensor.order)


@jit
def _formed(tensor: Opaque) -> Formed:
    found = _probed(constant(tensor))
    tensor = Opaque(tensor.diagonal_entries, tensor.product, tensor.count, found, 2, False)
    return Formed.of(tensor, found.homogeneous).without_subtraction()


def underflowed(tensor: Solvable, x: Wide, ratios: Wide, blocks: Blocks) -> Flag:
    """Whether underflow may have removed terms from the ratios at x.

    This can happen only for a user's own tensor, whose coupling is evaluated in ordinary floats.
    """
    if not tensor.tags().applied:
        return jnp.array(False)
    # Estimate the floats that `Opaque.wide_coupling` computed from the scaled x.
    power = Wide(x.mantissa, x.exponent - blocks.max(x.exponent)).power(tensor.order - 1)
    coupling = ldexp(ratios.mantissa, ratios.exponent + power.exponent)
    small = coupling < tensor.rounding().underflow
    small |= power.to_float() < safe_minimum(tensor.dtype)
    return jnp.any(small & (blocks.sizes() > 1))

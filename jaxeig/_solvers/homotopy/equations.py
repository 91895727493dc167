"""The homotopy H, in logarithms.

With F the coupling and d the diagonal, the path follows the dominant eigenpair of

    τ F + (1 - τ) S + d,    S x^{m-1} = (λ₀ - d) a^{[m-1]} (b·x)^{m-1},

from (λ₀, a) at τ = 0. S is the rank-one start tensor of Cui and Zhang, scaled to the tensor row by
row. b is 1 / a rounded to powers of two, and scaled so that b·a = 1. Row i of H is

    log(τ F_i(x) + (1 - τ) (λ₀ - d_i) a_i^{m-1} (b·x)^{m-1}) - log((λ - d_i) x_i^{m-1}).

H does not depend on the scale of x. Each step fixes that by keeping b·x as it is, so the Jacobian
takes b·x as a constant, and stays as sparse as the tensor.

The unknowns are log x and μ = log(λ - max d), and the parameter is t = -log₂(1 - τ). They can only
express x > 0 and λ > max d, so the path cannot jump to another eigenpair. The code calls λ - max d
the shifted value, since it is the eigenvalue after the diagonal has been shifted by -max d.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics.graph import Blocks
from ..._numerics.types import Count, Flag, Mask, Vector
from ..._numerics.wide import Wide, ldexp
from ..._tensors.solvable import Solvable

# t is a whole number, so that 1 - τ is an exact power of two. This value of t represents τ = 1.
END = 2**29


class Point(NamedTuple):
    """A value of the unknowns."""

    x: Wide
    # exp(μ), which is the block's eigenvalue minus its greatest diagonal entry. It is repeated at
    # each node of the block. If λ is given, it is zero at the free nodes.
    shifted_value: Wide

    def where(self, keep: Mask, other: "Point") -> "Point":
        return Point(
            self.x.where(keep, other.x), self.shifted_value.where(keep, other.shifted_value)
        )


class System(NamedTuple):
    """The equations of all the blocks, which are solved simultaneously."""

    tensor: Solvable
    blocks: Blocks
    gap: Vector  # the block's greatest diagonal entry minus the node's, or λ - d if λ is given
    free: Mask  # the nodes whose component is unknown
    value_unknown: Flag  # if false, λ is given and the fixed nodes set the scale of x

    def excess(self, point: Point) -> Wide:
        """λ - d, computed as a sum of nonnegative terms so that nothing cancels."""
        return point.shifted_value.plus(Wide.of(self.gap))


class Scale(NamedTuple):
    """b·x in each block, or 1 where λ is given and the fixed nodes set the scale."""

    value: Wide
    shares: Vector  # each node's fraction of its block's b·x

    @staticmethod
    def of(system: System, start: Point, point: Point) -> "Scale":
        # b is 2**-start.x.exponent, divided by the sum of the start's mantissas so that b·a = 1.
        exponent = point.x.exponent - start.x.exponent
        max_exponent = system.blocks.max(exponent)
        terms = ldexp(point.x.mantissa, exponent - max_exponent)
        total, at_start = system.blocks.sums(terms, start.x.mantissa)
        value = Wide(total / at_start, max_exponent)
        value = value.where(system.value_unknown, Wide.of(jnp.ones_like(total)))
        return Scale(value, terms / total)


class Evaluation(NamedTuple):
    """The by-products of evaluating H."""

    ratios: Wide  # F(x) / x^{m-1}
    start_share: Vector  # the fraction of each row that comes from the start tensor S
    scale: Scale


def homotopy(
    system: System, start: Point, point: Point, t: Count, offset: Float[Array, " n+2"]
) -> tuple[Vector, Evaluation]:
    """Evaluate H / (m - 1) at a perturbed point, so that it can be differentiated in `offset`.

    The first n entries of `offset` are added to log x, the next to μ, and the last to log(1 - τ).
    """
    log_x, mu, log_one_minus_tau = offset[:-2], offset[-2], offset[-1]
    coupling = system.tensor.wide_coupling(_perturbed(point.x, log_x), system.blocks)
    return homotopy_rows(system, start, point, t, coupling, log_x, mu, log_one_minus_tau)


def homotopy_rows(
    system: System,
    start: Point,
    point: Point,
    t: Count,
    coupling: Wide,
    log_x: Array,
    mu: Array,
    log_one_minus_tau: Array,
) -> tuple[Vector, Evaluation]:
    """Evaluate `homotopy`, given the `coupling` F at the perturbed point.

    The last three arguments are the parts of the offset. With F given, each row depends only on its
    own node's entries of them.
    """
    degree = system.tensor.order - 1
    scale = Scale.of(system, start, point)
    point = Point(_perturbed(point.x, log_x), _perturbed(point.shifted_value, mu))
    one_minus_tau = Wide(jnp.exp(log_one_minus_tau), -t)
    from_tensor = coupling._replace(mantissa=(1 - one_minus_tau.to_float()) * coupling.mantissa)
    from_start = one_minus_tau.times(system.excess(start)).times(
        Wide.of(*start.x.times(scale.value)).power(degree)
    )
    total, power = from_tensor.plus(from_start), point.x.power(degree)

    rows = total.log_over(system.excess(point).times(power))
    evaluation = Evaluation(coupling.over(power), from_start.share_of(total), scale)
    # A fixed node has the equation -log_x = 0, which gives it a unit row in minus the Jacobian.
    return jnp.where(system.free, rows, log_x) * jnp.where(system.free, 1 / degree, -1), evaluation


def _perturbed(number: Wide, log_factor: Array) -> Wide:
    """Multiply by `exp(log_factor)`. The exponent is unchanged, so the factor must be moderate."""
    return number._replace(mantissa=number.mantissa * jnp.exp(log_factor))

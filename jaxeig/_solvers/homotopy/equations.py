"""The homotopy H, in logarithms.

With F the coupling and d the diagonal, the path follows the dominant eigenpair of

    τ F + (1 - τ) S + d,    S x^{m-1} = (λ₀ - d) a^{[m-1]} (b·x)^{m-1},

from (λ₀, a) at τ = 0. S is the rank-one start tensor of Cui and Zhang, scaled to the tensor row by
row, with b proportional to 1 / a. The vector is normalised by b·x = 1, so row i of H is

    log(τ F_i(x) + (1 - τ) (λ₀ - d_i) a_i^{m-1}) - (m - 1) log x_i - log(λ - d_i).

The unknowns are log x and μ = log(λ - max d), and the parameter is t = -log(1 - τ). Every x and λ
that they can express is feasible, so the path cannot jump to another eigenpair.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics.graph import Blocks, Mask
from ..._numerics.wide import Wide
from ..._tensors.base import Vector
from ..._tensors.solvable import Solvable

# The value of t that stands for τ = 1. It is finite so that derivatives stay finite.
END = 1e30


class Point(NamedTuple):
    x: Wide
    height: Wide  # exp(μ): the block's eigenvalue minus its greatest diagonal entry, at each node

    def where(self, keep: Mask, other: "Point") -> "Point":
        return Point(self.x.where(keep, other.x), self.height.where(keep, other.height))


class System(NamedTuple):
    """The equations of every block, solved side by side."""

    tensor: Solvable
    blocks: Blocks
    sizes: Vector  # the number of nodes in the node's block
    gap: Vector  # the block's greatest diagonal entry minus the node's
    free: Mask  # the nodes whose component is unknown
    seeks_value: Bool[Array, ""]  # if not, λ is given, and the other nodes fix the scale

    def excess(self, point: Point) -> Wide:
        """λ - d, without cancellation."""
        return point.height.plus(Wide.of(self.gap))


class Evaluation(NamedTuple):
    """What evaluating H finds besides its value."""

    ratios: Wide  # F(x) / x^{m-1}
    misfit: Vector  # log of ratio over λ - d: the residual at τ = 1
    start_share: Vector  # the part of each row that comes from S
    growth: Vector  # log(x / a)


def homotopy(
    system: System, start: Point, point: Point, t: Float[Array, ""], offset: Float[Array, " n+2"]
) -> tuple[Vector, Evaluation]:
    """H / (m - 1), at a point moved by `offset` in log x, in μ and in t."""
    log_x, mu, t = offset[:-2], offset[-2], t + offset[-1]
    coupling = system.tensor.wide_coupling(_moved(point.x, log_x), system.blocks)
    return homotopy_rows(system, start, point, t, coupling, log_x, mu)


def homotopy_rows(
    system: System, start: Point, point: Point, t: Array, coupling: Wide, log_x: Array, mu: Array
) -> tuple[Vector, Evaluation]:
    """The same, given F at the moved point. Each row then depends on its own node alone."""
    degree = system.tensor.order - 1
    x = _moved(point.x, log_x)
    excess = system.excess(Point(x, _moved(point.height, mu)))

    found = coupling.over(x.power(degree))
    misfit = found.where(system.free, excess).log_over(excess)
    from_tensor = jnp.log1p(-jnp.exp(-t)) + misfit
    growth = x.log_over(start.x)
    from_start = system.excess(start).log_over(excess) - degree * growth - t
    rows = jnp.logaddexp(from_tensor, from_start)
    evaluation = Evaluation(found, misfit, jnp.exp(from_start - rows), growth)
    return jnp.where(system.free, rows / degree, -log_x), evaluation


def _moved(number: Wide, log_factor: Array) -> Wide:
    return number._replace(mantissa=number.mantissa * jnp.exp(log_factor))

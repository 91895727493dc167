"""When a block needs no more work."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._linear.choice import Method
from ..._numerics.graph import Mask
from ..._numerics.wide import Wide
from ..._tensors.base import Vector
from .equations import System

_CLEAR = 4  # in aims and roundings, the lead at which one block surely outranks another


class Goal(NamedTuple):
    aim: float  # the misfit that ends the tracking
    noise: Float[Array, ""]  # the misfit that rounding alone can explain
    depth: Vector  # the tensor's greatest diagonal entry minus the node's
    every_block: bool  # if not, a block is dropped once another is known to outrank it
    whole_steps: int  # the Newton steps to try at τ = 1 before following the path
    max_steps: int
    linear_solver: Method

    def met_by_misfit(self, misfit: Vector, before: Vector) -> Mask:
        """The blocks whose misfit is small, or has stopped falling at the level of rounding."""
        return (misfit <= self.aim) | ((misfit <= self.noise) & (misfit > before / 2))

    def met_by_bracket(self, system: System, ratios: Wide) -> Mask:
        """The blocks whose own bracket is tight, or lies below another block's."""
        # Finite, so that no NaN arises below: XLA's maximum does not pass one on reliably.
        ratio = jnp.minimum(ratios.to_float(), jnp.finfo(system.gap.dtype).max / 2)
        height, value = ratio - system.gap, ratio - self.depth
        margin = _CLEAR * ((self.aim + self.noise) * ratio + self.aim * self.depth)
        rows = jnp.stack([height, -height, value + margin, margin - value])
        high, minus_low, upper, minus_lower = system.blocks.max(rows)
        tight = high + minus_low < self.aim * -minus_low
        outranked = (upper < (-minus_lower).max()) & (not self.every_block)
        return system.seeks_value & (tight | outranked)

"""A fresh start vector for a deep graph.

A long weighted path has many local peaks. Newton's method finds the highest in a few steps, but
then wears the others down only a few nodes a step. From a vector that falls away steeply on all
sides of the highest peak, it fills in the whole tail at once.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._linear import band
from ..._numerics.graph import node_numbers
from ..._numerics.wide import Wide
from ..._tensors.base import Vector
from ..._tensors.solvable import ratios
from .equations import System

_SLOPE = 16  # bits lost with each step away from the peak


def distances_from_peaks(system: System, x: Wide) -> Int[Array, " n"]:
    """Each node's distance from its block's greatest component, or from the fixed nodes."""
    blocks, like = system.blocks, system.gap
    nodes, level = node_numbers(len(like)), jnp.zeros_like(x.exponent)

    def pattern(mantissa: Vector) -> Vector:
        return ratios(system.tensor, Wide(mantissa, level), blocks).mantissa

    peaks = blocks.min(jnp.where(x.exponent == blocks.max(x.exponent), nodes, len(like))) == nodes
    roots = ~system.free | (system.seeks_value & peaks)
    if system.tensor.tags().listed:
        return system.tensor.links(blocks).distances(roots)
    return band.distances(jax.linearize(pattern, jnp.ones_like(like))[1], roots, like)


def cone(system: System, depth: Int[Array, " n"]) -> Wide:
    deepest = 2**26 // (_SLOPE * (system.tensor.order - 1))
    return Wide(jnp.ones_like(system.gap), -_SLOPE * jnp.minimum(depth, deepest))

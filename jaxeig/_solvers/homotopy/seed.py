"""A new start vector, or seed, for a deep graph: one whose nodes can be many links apart.

The vector of a long weighted path has many local peaks. Newton's method finds the highest in a few
steps, but then removes the others at a rate of only a few nodes a step. From a vector that decays
steeply on all sides of the highest peak, it finds the whole tail at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._linear import band
from ..._linear.base import AbstractLinearSolver
from ..._numerics.graph import node_numbers
from ..._numerics.links import Links
from ..._numerics.types import Count, Flag, Integers, Mask, Scalar, Vector
from ..._numerics.wide import Wide
from ..._tensors.solvable import ratios
from .equations import System
from .parameters import PARAMETERS


class Seeding(NamedTuple):
    """The state that decides when the tracker restarts from a new seed."""

    due: Flag  # whether the next iteration should call `reseed`
    deep: Flag  # whether the last search found the graph to be deep
    waited: Count  # the number of iterations since the last seed

    @staticmethod
    def start(due: bool) -> "Seeding":
        return Seeding(jnp.array(due), jnp.array(False), jnp.int32(0))

    def schedule(self, allowed: Flag, residual: Scalar, newton_steps: Count) -> "Seeding":
        """Decide whether a new seed is due.

        The required wait includes half the number of Newton steps so far, so seeds become rarer.
        """
        due = allowed & self.deep & (residual > PARAMETERS.seed_min_residual)
        due &= self.waited >= PARAMETERS.seed_min_wait + newton_steps // 2
        return Seeding(due, self.deep, self.waited + 1)

    def reseed(
        self, system: System, x: Wide, restart: Mask, solver: AbstractLinearSolver
    ) -> tuple[Wide, AbstractLinearSolver, "Seeding"]:
        """Replace x on the `restart` nodes by a vector that decays with distance from the peaks.

        Returns the new x, the linear solver with these distances recorded, and the new state.
        """
        depth = _distances_from_peaks(system, x)
        slope = PARAMETERS.seed_bits_per_link
        max_depth = 2**26 // (slope * (system.tensor.order - 1))  # keeps exponents within int32
        seed = Wide(jnp.ones_like(x.mantissa), -slope * jnp.minimum(depth, max_depth))
        seeding = Seeding(jnp.array(False), band.is_deep(depth), jnp.int32(0))
        return seed.where(restart, x), solver.along(depth, system.blocks), seeding


def _distances_from_peaks(system: System, x: Wide) -> Integers:
    """Each node's distance from its block's greatest component, or from the fixed nodes."""
    blocks, like = system.blocks, system.gap
    nodes, zero_exponent = node_numbers(len(like)), jnp.zeros_like(x.exponent)

    def pattern(mantissa: Vector) -> Vector:
        return ratios(system.tensor, Wide(mantissa, zero_exponent), blocks).mantissa

    # The peak of a block is the first of its nodes that has the greatest exponent.
    peaks = blocks.min(jnp.where(x.exponent == blocks.max(x.exponent), nodes, len(like))) == nodes
    roots = ~system.free | (system.value_unknown & peaks)
    if isinstance(graph := system.tensor.graph(blocks), Links):
        return graph.distances(roots)
    return band.distances(jax.linearize(pattern, jnp.ones_like(like))[1], roots, like)

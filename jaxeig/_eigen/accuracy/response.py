"""How an eigenvector responds to small relative errors in its rows.

In log x the linearised equations are `(I - P) v = errors`, where P is a stochastic matrix. Holding
one component of each block fixed, the pin, makes them nonsingular. The response is then the
expected sum of the errors along a random walk on P until it reaches the pin. So it is large if the
tensor has two parts between which that walk rarely passes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._linear.operators import transposed
from ..._numerics.graph import Blocks, node_numbers
from ..._numerics.types import Count, Flag, Mask, Vector
from ..._numerics.wide import ZERO_EXPONENT
from ..._runtime.control import anywhere
from ..._runtime.stages import stage, while_running
from ..._solvers.answer import Answer
from ..._tensors.solvable import Solvable
from ..derivatives.linearised import Linearised, PairVariables, ScaledMatrix, Scaling
from .parameters import PARAMETERS


def linearised(tensor: Solvable, answer: Answer, blocks: Blocks | None = None) -> Linearised:
    """The linearised equations on the support of x, or on each of these `blocks` separately."""
    # For derivatives, the zero components of a matrix's vector may change unless blocks are tied.
    # Here they must stay zero, so the scaling is taken as for a tie.
    scaling = Scaling.of(answer._replace(tied=jnp.array(True)), tensor.order, tensor.tags().applied)
    scaling = scaling if blocks is None else scaling._replace(blocks=blocks)
    return Linearised(
        tensor, PairVariables(answer.value, answer.x.mantissa, answer.excess), scaling
    )


def response(system: Linearised, pins: Mask, errors: Vector) -> Vector:
    """The change of log x that offsets these changes in the logarithm of each row's ratio."""
    free, scaled = system.scaling.unknown & ~pins, _matrix(system)
    rhs = jnp.where(free, errors / (system.tensor.order - 1), 0)
    solved = scaled.solver.solve(scaled.matrix, rhs, free, system.scaling.blocks, False)
    return jnp.where(free, solved.value, 0)


def _matrix(system: Linearised) -> ScaledMatrix:
    return system.matrix("auto", 1 / system.diagonal_terms())


def peaks(system: Linearised) -> Mask:
    """A mask of one node of the core in each block, at which x has its greatest exponent."""
    exponent = jnp.where(system.scaling.core, system.scaling.exponent, ZERO_EXPONENT)
    return _argmax_in_blocks(system, exponent)


def _argmax_in_blocks(system: Linearised, values: Array) -> Mask:
    """A mask of the first node of the core in each block that attains the block's maximum."""
    blocks, nodes = system.scaling.blocks, node_numbers(len(values))
    best = system.scaling.core & (values == blocks.max(values))
    return blocks.min(jnp.where(best, nodes, len(nodes))) == nodes


class Flux(NamedTuple):
    """The stationary distribution of the walk, up to scale, and pins that it visits often."""

    values: Vector
    pins: Mask
    solves: Count
    running: Flag


def flux(system: Linearised) -> Flux:
    """Find the stationary distribution of the walk, and a good pin for each block.

    The search starts from x's greatest component, but that can be a poor pin, as it is for a chain
    with a drift.
    """
    return while_running(_solve_for_flux, _initial_flux(system), system)


@stage
def _initial_flux(system: Linearised) -> Flux:
    return Flux(system.at.mantissa, peaks(system), jnp.int32(0), system.scaling.core.any())


@stage
def _solve_for_flux(state: Flux, system: Linearised) -> Flux:
    """Solve with the current pins, and move any whose flux is far below its block's greatest."""
    scaled, blocks, free = _matrix(system), system.scaling.blocks, system.scaling.core & ~state.pins
    at_pins = state.pins.astype(state.values.dtype)
    rhs = jnp.where(free, -transposed(scaled.matrix.product)(at_pins), 0)
    solved = scaled.solver.solve(scaled.matrix, rhs, free, blocks, True)
    values = jnp.where(free, jnp.abs(jnp.nan_to_num(solved.value)), at_pins)
    move_pin = blocks.max(values) > PARAMETERS.max_flux_ratio
    pins = jnp.where(move_pin, _argmax_in_blocks(system, values), state.pins)
    solves = state.solves + 1
    running = anywhere(move_pin) & (state.solves + 1 < PARAMETERS.max_solves)
    return Flux(values, pins, solves, running)


def without_value_change(system: Linearised, weights: Vector, errors: Vector) -> Vector:
    """The errors, minus the part that a change of λ absorbs. `weights` is the flux."""
    blocks, unknown, excess = system.scaling.blocks, system.scaling.unknown, system.at.excess
    excess = jnp.where(unknown, jnp.maximum(excess, jnp.finfo(excess.dtype).tiny), jnp.inf)
    # A change of λ changes each row's logarithm in proportion to 1 / (λ - d).
    column = jnp.where(unknown, blocks.min(excess) / excess, 0)
    weights = jnp.where(system.scaling.core, weights / blocks.max(weights), 0)
    weighted_errors, weighted_column = blocks.sums(
        weights * jnp.where(unknown, errors, 0), weights * column
    )
    return errors - column * weighted_errors / jnp.where(weighted_column > 0, weighted_column, 1)

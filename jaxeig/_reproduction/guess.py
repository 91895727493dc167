"""A first guess at r and its vector, by power iteration.

For a small matrix or a well-mixed tensor the guess is usually accurate already, so that the search
only has to enclose it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._eigen import Problem, Stopping
from .._numerics.graph import Blocks
from .._numerics.matrices import identity, inverse_of_m_matrix, matmul, matvec
from .._numerics.squaring import repeated_squaring
from .._numerics.sweeps import LENIENT, Rows, SweepResult, power_sweeps
from .._numerics.types import Count, Scalar, Vector
from .._numerics.wide import safe_minimum
from .._runtime.reductions import sums
from .._tensors.small import is_small_matrix, matrix_within


class Guess(NamedTuple):
    value: Scalar  # 0 if the iteration failed
    x: Vector
    slope: Scalar  # the gain's mean share of a row, which is roughly -d(log ρ) / d(log r)
    sweeps: Count | int


def first_guess(
    parts: list[Problem], outflow: Vector, blocks: Blocks, stopping: Stopping, needed: Array
) -> Guess:
    """Estimate r and its vector. If that fails, r is 0, the slope 1, and x the initial vector.

    `parts` holds the gain, and then the transitions unless they were given as a diagonal.
    """
    initial = jnp.ones_like(outflow) if parts[0].initial is None else parts[0].initial
    # The tolerance is tighter than the search's, so that a converged guess needs no further work.
    tolerance, zero = stopping.spread / 4 + parts[0].tolerance / 2, jnp.zeros_like(outflow)
    rows = Rows(needed & (zero == 0), zero, True, tolerance, zero + safe_minimum(zero.dtype))
    if is_small_matrix(parts[0].tensor):
        x, value, slope, count = _by_squaring(parts, outflow, blocks, rows, stopping)
    else:
        x, value, slope, count = _by_sweeps(parts, outflow, blocks, initial, rows, stopping)
    valid = (value > 0) & (value < jnp.inf) & (slope > 0)
    return Guess(
        value=jnp.where(valid, value, 0),
        x=jnp.where(valid & (x >= safe_minimum(x.dtype)), x, initial),
        slope=jnp.where(valid, jnp.minimum(slope, 1), 1),
        sweeps=count,
    )


def _by_squaring(
    parts: list[Problem], outflow: Vector, blocks: Blocks, rows: Rows, stopping: Stopping
) -> tuple[Vector, Scalar, Scalar, Count]:
    """Take a high power of V⁻¹ F, where F is the gain and V is minus the transitions.

    That matrix is similar to the next-generation matrix F V⁻¹, so its eigenvalue is r. Returns x,
    r, the gain's mean share of a row, and the number of sweeps to report.
    """
    scale = 1 / outflow
    gain, *transitions = (matrix_within(part.tensor, blocks) * scale[:, None] for part in parts)
    eye = identity(len(outflow), outflow.dtype)
    matrix = gain = gain + (parts[0].diagonal * scale)[:, None] * eye
    if transitions:
        matrix = matmul(inverse_of_m_matrix(eye - transitions[0]), gain)
    # A block without gain has rows of zeros, which are held fixed.
    rows = rows._replace(free=rows.free & (matvec(matrix, jnp.ones_like(outflow)) > 0))
    swept = repeated_squaring(matrix, rows, blocks, jnp.ones_like(outflow), stopping.max_steps)
    x = jnp.where(blocks.containing(swept.ratios.argmax()), swept.x, 0)
    product = matvec(matrix, x)
    shares = matvec(gain, x) / jnp.maximum(product, safe_minimum(x.dtype))
    total, value, share = sums(x, product, shares)
    return x, value / total, share / len(x), swept.sweeps


def _by_sweeps(
    parts: list[Problem], outflow: Vector, blocks: Blocks, x: Vector, rows: Rows, stopping: Stopping
) -> tuple[Vector, Scalar, Scalar, Count]:
    """Run power iteration on the splitting's largest block, with a new estimate of r in each sweep.

    Returns the same four things as `_by_squaring`.
    """
    nodes, tensor = blocks.largest(), parts[0].tensor

    def balanced(x: Vector) -> tuple[Vector, Scalar, Vector]:
        """Choose r so that the splitting applied to x has the same sum as x^{m-1}.

        Returns that product, r, and the gain's share of each row.
        """
        power = x ** (tensor.order - 1)
        gain, *transitions = (jnp.where(nodes, part.tensor.coupling(x), 0) for part in parts)
        gain, transitions = (gain + parts[0].diagonal * power) / outflow, sum(transitions) / outflow
        value = gain.sum() / (power - transitions).sum()
        return gain / value + transitions, value, gain / value / jnp.where(nodes, power, 1)

    rows, start = rows._replace(free=rows.free & nodes), SweepResult.start(x, x)
    # A poor guess costs several solves, so slow convergence is tolerated for every kind of tensor.
    swept = power_sweeps(
        lambda x: balanced(x)[0], tensor.order, rows, nodes, start, LENIENT, stopping.max_steps
    )
    _, value, shares = balanced(swept.x)
    return (
        swept.x,
        jnp.where(swept.out_of_range, 0, value),
        shares.sum() / nodes.sum(dtype=x.dtype),
        swept.sweeps,
    )

"""Inverse iteration for the positive z with `M z = σ B z`, on each block of M.

M is an M-matrix that already includes the shift, and B is a positive diagonal mass matrix. So the
eigenvalue σ measures how far the shift is from the eigenvalue of the unshifted problem. Each step
solves with the same M, which keeps z positive. The least ratio of a component before and after a
step is a lower bound on σ (Collatz–Wielandt), and rises towards σ.
"""

from typing import Any, NamedTuple

import numpy as np

from .system import HostBlocks, Inverse
from .tuning import TUNING

# z is scaled to a greatest component of PEAK, so that it can use nearly the whole range of float64
# and still grow in a solve without overflowing. A component below FLOOR is not trusted.
PEAK, FLOOR = 1e280, 1e-290


class Iterated(NamedTuple):
    """The result of inverse iteration with one shift."""

    z: np.ndarray
    eigenvalue: Any  # σ for each node's block, or a scalar if there is only one block
    slow: bool  # σ was still rising fast at the last step, as it does on a matrix far from normal
    resolved: bool  # the iteration was restarted from one node, so z is accurate down to FLOOR


def inverse_iteration(
    solve: Inverse,
    max_solves: int,
    mass: np.ndarray,
    blocks: HostBlocks,
    tolerance: float,
    start: np.ndarray | None = None,
) -> Iterated:
    """Iterate until the rows agree to within `tolerance`, progress stops, or `max_solves` is met.

    `solve` applies the inverse of M, and `mass` is the diagonal of B. A restart from a single node
    may follow, which takes a few more solves.
    """

    def step(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The next iterate, and each row's estimate of σ."""
        solution = np.abs(solve(mass * z, False))
        return solution * (PEAK / blocks.max(solution)), z / np.maximum(solution, FLOOR)

    z, ratios = step(np.full_like(mass, PEAK) if start is None else start)
    previous, sigma, slow, converged = 0, blocks.min(ratios), False, np.False_
    singular_below, spread = TUNING.singular_tolerances * tolerance, np.inf
    for _ in range(max_solves - 1):
        if z.min() < TUNING.near_floor:
            break
        z, ratios = step(z)
        previous, sigma = sigma, blocks.min(ratios)
        last_spread, spread = spread, blocks.max(mass * (ratios - sigma))
        converged = spread <= tolerance / 4
        stalled = (sigma - previous < tolerance / 10) & (spread > TUNING.solve_rate * last_spread)
        if np.all(converged | (sigma < singular_below) | stalled):
            break
    else:
        slow = bool(np.any(max_solves * (sigma - previous) > sigma / 10))

    # If M is singular to within the tolerance, the shift is the eigenvalue. The only error left is
    # the start vector's contribution to the tiny components of z. A restart from a single node
    # removes that error.
    singular = ~converged & (sigma < singular_below)
    if np.any(singular):
        restarted = unit_at_peak(solve, z, blocks)
        for _ in range(TUNING.restart_solves):
            restarted, _ = step(restarted)
        return Iterated(np.where(singular, restarted, z), sigma, slow=False, resolved=True)
    return Iterated(z, sigma, slow, resolved=False)


def unit_at_peak(solve: Inverse, z: np.ndarray, blocks: HostBlocks) -> np.ndarray:
    """A unit vector at the node with the greatest product of left and right components."""
    importance = np.abs(solve(np.ones_like(z), True)) * (z / blocks.max(z))
    return PEAK * (importance == blocks.max(importance))


def floor_of(z: np.ndarray, product: np.ndarray, tolerance: float) -> float:
    """The level below which z may have lost contributions to underflow. `product` is M z.

    An entry of the factors that joins two distant nodes can underflow sooner than z does. The
    component in that row is then too small, which shows as a negative entry of M z. The floor is
    high enough that each such deficit is at most `tolerance` times the floor.
    """
    deficits = -product
    underflowed = (deficits > tolerance * z) & (deficits < TUNING.underflow_depth * PEAK)
    return max(FLOOR, np.where(underflowed, deficits, 0).max() / tolerance)

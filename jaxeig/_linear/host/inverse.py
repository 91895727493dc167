"""Inverse iteration for the positive z with `M z = fall * column * z`, on each block of M.

Each step is a solve with the same M-matrix, so z stays positive, and `fall` is a lower bound that
rises to its true value.
"""

from typing import Any, NamedTuple

import numpy as np

from .system import Groups, Inverse

# z is kept between these, which leaves room for one solve's growth and for the digits of the least.
TOP, FLOOR = 1e280, 1e-290
_NEAR_FLOOR = 1e-200
_SHARP = 5  # in aims, the fall below which the shift counts as the eigenvalue
_PINNED_SOLVES = 3  # they spread the pin's own error over its neighbours


class Iterated(NamedTuple):
    z: np.ndarray
    fall: Any
    drifting: bool  # the fall was still rising fast, as it does on a matrix far from normal
    final: bool  # z is right as far down as the floor


def inverse_iteration(
    solve: Inverse, solves: int, column: np.ndarray, groups: Groups, aim: float
) -> Iterated:
    """Go on until the rows agree to within `aim`, or for as many `solves` as a shift is worth."""

    def step(z: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        grown = np.abs(solve(weights * z, False))
        return grown * (TOP / groups.max(grown)), z / np.maximum(grown, FLOOR)

    z, falls = step(np.full_like(column, TOP), column)
    before, fall, drifting, flat = 0, groups.min(falls), False, np.False_
    for _ in range(solves - 1):
        if z.min() < _NEAR_FLOOR:
            break
        z, falls = step(z, column)
        before, fall = fall, groups.min(falls)
        flat = groups.max(column * (falls - fall)) <= aim / 4
        if np.all(flat | (fall < _SHARP * aim) | (fall - before < aim / 10)):
            break
    else:
        drifting = bool(np.any(solves * (fall - before) > fall / 10))

    # Once the shift is the eigenvalue, what is left is the start vector's residue in the tail. A
    # start at the one node that matters most leaves none. Under a diagonal that dwarfs the height,
    # the shift may be as close as the rows can tell while the fall is still large. It then stays.
    sharp = ~flat & (fall < _SHARP * aim)
    dwarfed = ~flat & ~sharp & (fall * groups.min(column) < aim)
    if np.any(sharp | dwarfed):
        importance = np.abs(solve(np.ones_like(z), True)) * np.where(dwarfed, 1, z / TOP)
        pinned = TOP * (importance == groups.max(importance))
        for _ in range(_PINNED_SOLVES):
            pinned, falls = step(pinned, np.where(dwarfed, 1, column))
        dwarfed &= groups.max(np.where(pinned > FLOOR, falls, 0)) < aim
        if np.any(sharp | dwarfed):
            z = np.where(sharp | dwarfed, pinned, z)
            return Iterated(z, np.where(dwarfed, 0, fall), drifting=False, final=True)
    return Iterated(z, fall, drifting, final=False)

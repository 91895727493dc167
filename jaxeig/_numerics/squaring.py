"""Power iteration on a small matrix by repeated squaring: k products give the 2^k-th power.

The equations are those of `sweeps.py`. The matrix is first shifted to have a positive diagonal, so
nothing is subtracted, and every entry of its powers keeps its relative accuracy.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from .._runtime.control import loop
from .._runtime.reductions import greatest, maxima, sums
from .graph import Blocks
from .matrices import identity, matmul, matvec
from .sweeps import Rows, SweepResult
from .types import Count, Flag, Scalar, Square, Vector

# The number of squarings between two convergence tests. A test costs about as much as two.
_SQUARINGS_PER_TEST = 3
# The shift that `both_vectors` adds to the diagonal, relative to a bound on the eigenvalue.
_SHIFT = 1 / 4


class _State(NamedTuple):
    power: Square
    found: Any  # what the last test found
    rounds: Count
    running: Flag


def _square_until(
    test: Callable, power: Square, found: Any, needed: Flag, max_rounds: int, *fixed: Any
) -> _State:
    """Square the matrix in rounds, until a test says to stop.

    `test(power, found, *fixed)` returns the power scaled to an eigenvalue near 1, what it has
    found, and whether to go on.
    """
    # Powers beyond 1 / eps are of no use, since rounding errors in the entries then determine x.
    max_rounds = min(max_rounds, jnp.finfo(power.dtype).nmant // _SQUARINGS_PER_TEST + 1)

    def step(state: _State, *fixed: Any) -> _State:
        power, rounds = state.power, state.rounds + state.running.astype(jnp.int32)
        for _ in range(_SQUARINGS_PER_TEST):
            power = matmul(power, power)
        power, found, unfinished = test(power, state.found, *fixed)
        return _State(power, found, rounds, state.running & unfinished & (rounds < max_rounds))

    return loop(step, _State(power, found, jnp.int32(0), needed), *fixed)


def repeated_squaring(
    matrix: Square, rows: Rows, blocks: Blocks, x: Vector, max_sweeps: int
) -> SweepResult:
    """Solve all the blocks of a nonnegative matrix simultaneously, starting from x.

    No entry may join two blocks. Each round of squarings, with its test, counts as one sweep.
    """
    eye, row_sums = identity(len(x), x.dtype), matvec(matrix, jnp.ones_like(x))
    max_sum, minus_min_sum, max_gap = blocks.maxima(row_sums, -row_sums, rows.gap)
    # A periodic block needs a further shift of the order of its eigenvalue, which lies between its
    # least and greatest row sums. Half their geometric mean is used.
    shift = max_gap + max_sum * jnp.sqrt(-minus_min_sum / max_sum) / 2
    diagonal = jnp.where(rows.value_unknown, shift - rows.gap, 0)
    divisor = jnp.where(rows.value_unknown, max_sum + shift, rows.gap)
    shifted = (matrix + diagonal[:, None] * eye) * (1 / divisor)[:, None]
    # A fixed node has a row of the identity, so that its component does not change.
    power, first = jnp.where(rows.free[:, None], shifted, eye), SweepResult.start(x, row_sums)
    last = _square_until(
        _rows_agree, power, first, rows.free.any(), max_sweeps, matrix, rows, blocks
    )
    return last.found._replace(sweeps=last.rounds)


def _rows_agree(
    power: Square, last: SweepResult, matrix: Square, rows: Rows, blocks: Blocks
) -> tuple[Square, SweepResult, Flag]:
    x = matvec(power, last.x)
    scale = 1 / blocks.max(x)
    x *= scale
    ratios, in_range = rows.ratios(matvec(matrix, x), x, 2)
    low, high = rows.shifted_value_intervals(ratios)
    same_block = blocks.labels[:, None] == blocks.labels[None, :]
    disagree = same_block & (low[:, None] > high[None, :])
    measures = disagree, rows.significant(ratios)[None, :], ~in_range[None, :]
    disagree, significant, out_of_range = maxima(*jnp.broadcast_arrays(*measures))
    swept = SweepResult(
        x, ratios, out_of_range, rows.unconverged(disagree, significant), last.sweeps
    )
    # The growth of x estimates each block's eigenvalue. Dividing by it prevents overflow.
    return (
        power * jnp.where(rows.value_unknown, scale, 1)[:, None],
        swept,
        swept.unconverged & ~out_of_range,
    )


def both_vectors(
    matrix: Square, size: Scalar | float, tolerance: float, needed: Flag, max_rounds: int
) -> tuple[Vector, Vector, Flag, Count]:
    """The right and the left dominant vector of a nonnegative matrix, which may be reducible.

    `size` is an upper bound on the eigenvalue. If it is far too large, the vectors lose accuracy.
    A tiny number is added to every entry, so both vectors are positive. A component that would
    otherwise be zero ends far below `least_component` times the greatest one.

    Returns the vectors, whether they converged, and the number of rounds. The powers tend to a
    matrix of rank one, and so converge, only if the dominant eigenvalue is simple.
    """
    tiny = float(jnp.finfo(matrix.dtype).tiny) ** (2 / 3)
    power = matrix * (1 / size) + (_SHIFT * identity(len(matrix), matrix.dtype) + tiny)
    last = _square_until(_has_rank_one, power, jnp.array(True), needed, max_rounds, tolerance)
    right, left = sums(last.power.T, last.power)
    return right, left, ~last.found, last.rounds


def least_component(dtype: Any) -> float:
    return float(jnp.finfo(dtype).tiny) ** (1 / 2)


def _has_rank_one(power: Square, _: Flag, tolerance: float) -> tuple[Square, Flag, Flag]:
    """Find whether any entry's share of the total differs from its row's times its column's."""
    right, left = sums(power.T, power)
    total, inner = sums(right, left * right)
    expected = right[:, None] * left[None, :]
    allowed = tolerance * (expected + least_component(power.dtype) * total**2)
    differs = greatest(~(jnp.abs(power * total - expected) <= allowed))
    return power * (total / inner), differs, differs

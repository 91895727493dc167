"""Power iteration in plain floats, which gives the homotopy its start vector.

It seeks an x > 0 whose ratios `F_i(x) / x_i^{m-1}` equal `s + gap_i` in every free row. In the
eigenproblem, `gap` is max d - d for the diagonal d, and the unknown s is the shifted value
λ - max d. If λ is given, `gap` is λ - d, s is zero, and the nodes that are not free are held fixed.

`power_sweeps` takes one product with the tensor in each sweep. `repeated_squaring` suits a small
matrix, and reaches its 2^k-th power in k products. Neither subtracts, so small components keep
their relative accuracy.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._runtime.control import loop
from .._runtime.reductions import greatest, maxima
from .anderson import ACCELERATION, Anderson
from .graph import Blocks
from .matrices import identity, matmul, matvec
from .types import Count, Flag, Mask, Scalar, Square, Vector
from .wide import safe_minimum

# The number of squarings between two convergence tests. A test costs about as much as two.
_SQUARINGS_PER_TEST = 3


class SweepPolicy(NamedTuple):
    """How fast power sweeps must converge to be continued, rather than left for Newton's method."""

    rate: float  # each sweep should multiply the spread of the ratios by at most this
    slack: int  # the number of sweeps by which the iteration may fall behind that rate
    accelerated: bool  # whether to use Anderson acceleration once the sweeps are slow


# With a stored Jacobian, a Newton step costs only a few sweeps, so slow sweeps are ended early.
STRICT = SweepPolicy(rate=0.6, slack=4, accelerated=False)
# Without one, it costs tens of sweeps.
LENIENT = SweepPolicy(rate=0.85, slack=12, accelerated=True)


class Rows(NamedTuple):
    """The equation of each row, and the stopping criteria."""

    free: Mask  # the nodes whose component is unknown
    gap: Vector
    value_unknown: Flag | bool  # whether the shifted value s is unknown
    tolerance: Vector  # the relative tolerance on each ratio
    underflow: Vector  # a row of F(x) below this may have lost terms to underflow
    negligible: Vector | None = None  # the iteration may also stop if every ratio is below this

    def significant(self, ratios: Vector) -> Mask:
        """The rows whose ratio is not negligible, or the free rows if there is no threshold."""
        return self.free if self.negligible is None else ratios >= self.negligible

    def unconverged(self, disagree: Array, significant: Array) -> Flag:
        """Whether to continue, given whether any rows disagree and whether any is significant."""
        return disagree if self.negligible is None else disagree & significant

    def shifted_value_intervals(self, ratios: Vector) -> tuple[Vector, Vector]:
        """The least and the greatest s at which each row holds. Both are zero at a fixed node."""
        slack, shifted_value = self.tolerance * ratios, ratios - self.gap
        return jnp.where(self.free, shifted_value - slack, 0), jnp.where(
            self.free, shifted_value + slack, 0
        )

    def ratios(self, coupling: Vector, x: Vector, order: int) -> tuple[Vector, Mask]:
        """Like `plain_ratios`, except that at a fixed node only x itself must be in range."""
        ratios, in_range = plain_ratios(coupling, x, order, self.underflow)
        return ratios, jnp.where(self.free, in_range, x ** (order - 1) >= safe_minimum(x.dtype))


class SweepResult(NamedTuple):
    """The result of a power iteration."""

    x: Vector
    ratios: Vector  # at x
    out_of_range: Flag  # whether anything underflowed or overflowed
    unconverged: Flag  # whether the rows still disagree by more than their tolerances
    sweeps: Count

    @staticmethod
    def start(x: Vector, ratios: Vector) -> "SweepResult":
        """The state before the first sweep. Its flags mark it as unusable as a result."""
        return SweepResult(x, ratios, jnp.array(True), jnp.array(True), jnp.int32(0))


class _SweepState(NamedTuple):
    swept: SweepResult
    spread: Scalar  # the logarithm of the greatest growth factor over the least
    spread_limit: Scalar  # the iteration stops unless the next spread is below this
    slow: Flag  # whether the last sweep was slow enough to begin the acceleration
    anderson: Anderson | None
    running: Flag


def plain_ratios(coupling: Vector, x: Vector, order: int, underflow: Vector) -> tuple[Vector, Mask]:
    """The ratios at an x <= 1, and the rows in which nothing underflowed or overflowed."""
    power, least = x ** (order - 1), safe_minimum(x.dtype)
    ratios = coupling / jnp.maximum(power, least)
    # `ratios * power` stands in for the coupling. If that were used twice, XLA would compute a
    # small contraction twice.
    return ratios, (power >= least) & (ratios * power >= underflow) & jnp.isfinite(ratios)


def power_step(x: Vector, growth: Vector, order: int) -> Vector:
    """`x * growth**(1 / (m - 1))`, scaled to a greatest entry of 1."""
    root = growth if order == 2 else jnp.sqrt(growth) if order == 3 else growth ** (1 / (order - 1))
    return x * root / greatest(x * root)


def power_sweeps(
    coupling: Callable[[Vector], Vector],
    order: int,
    rows: Rows,
    nodes: Mask,
    start: SweepResult,
    policy: SweepPolicy,
    max_sweeps: Count | int,
    ratios_known: Flag | bool = False,
) -> SweepResult:
    """Sweep the principal subtensor on these nodes, while it converges as the policy requires.

    The returned x is zero on the other nodes. If `ratios_known`, the ratios in `start` are those of
    its x, which saves the first product.
    """
    max_gap, needed = maxima(rows.gap, rows.free, where=nodes)

    def step(state: _SweepState, rows: Rows, nodes: Mask) -> _SweepState:
        def growth_from(ratios: Vector) -> Vector:
            """The factors by which a sweep multiplies x^{m-1}.

            If s is unknown, the shift is the least that makes the diagonal nonnegative. Otherwise
            the sweep is a Jacobi step, which leaves the fixed nodes unchanged.
            """
            growth = ratios + jnp.where(rows.value_unknown, max_gap - rows.gap, 0)
            return jnp.where(rows.free, growth / jnp.where(rows.value_unknown, 1, rows.gap), 1)

        previous, anderson = state.swept, state.anderson
        count = previous.sweeps + state.running.astype(jnp.int32)
        has_ratios = nodes & ((previous.sweeps > 0) | ratios_known)
        growth = jnp.where(has_ratios, growth_from(previous.ratios), 1)
        if anderson is not None:
            growth, anderson = anderson.accelerate(growth, nodes, state.slow)
        x = power_step(jnp.where(nodes, previous.x, 0), growth, order)
        ratios, in_range = rows.ratios(coupling(x), x, order)
        growth, (low, high) = growth_from(ratios), rows.shifted_value_intervals(ratios)
        # Minima are taken as maxima of the negated values, so that one reduction gives them all.
        measures = growth, -growth, low, -high, ~in_range, rows.significant(ratios)
        max_growth, minus_min_growth, low, minus_high, out_of_range, significant = maxima(
            *measures, where=nodes
        )
        spread = jnp.log(max_growth / -minus_min_growth)
        unconverged = rows.unconverged(low > -minus_high, significant)
        return _SweepState(
            swept=SweepResult(x, ratios, out_of_range, unconverged, count),
            spread=spread,
            spread_limit=jnp.minimum(
                state.spread_limit * policy.rate, spread / policy.rate**policy.slack
            ),
            slow=spread > ACCELERATION.slow_rate * state.spread,
            anderson=anderson,
            running=state.running
            & ~out_of_range
            & unconverged
            & (spread < state.spread_limit)
            & (count < max_sweeps),
        )

    infinity = jnp.array(jnp.inf, start.x.dtype)
    anderson = Anderson.start(start.x) if policy.accelerated else None
    state = _SweepState(start, infinity, infinity, jnp.array(False), anderson, needed)
    return loop(step, state, rows, nodes).swept


class _SquaringState(NamedTuple):
    swept: SweepResult
    power: Square
    running: Flag


def repeated_squaring(
    matrix: Square, rows: Rows, blocks: Blocks, x: Vector, max_sweeps: int
) -> SweepResult:
    """Solve all the blocks of a nonnegative matrix simultaneously, starting from x.

    No entry may join two blocks. Each round of squarings, with its test, counts as one sweep.
    """
    eye, sums = identity(len(x), x.dtype), matvec(matrix, jnp.ones_like(x))
    max_sum, minus_min_sum, max_gap = blocks.maxima(sums, -sums, rows.gap)
    # A periodic block needs a further shift of the order of its eigenvalue, which lies between its
    # least and greatest row sums. Half their geometric mean is used.
    shift = max_gap + max_sum * jnp.sqrt(-minus_min_sum / max_sum) / 2
    diagonal = jnp.where(rows.value_unknown, shift - rows.gap, 0)
    divisor = jnp.where(rows.value_unknown, max_sum + shift, rows.gap)
    iteration_matrix = (matrix + diagonal[:, None] * eye) * (1 / divisor)[:, None]
    # Powers beyond 1 / eps are of no use, since rounding errors in the entries then determine x.
    max_sweeps = min(max_sweeps, jnp.finfo(x.dtype).nmant // _SQUARINGS_PER_TEST + 1)

    def step(state: _SquaringState, matrix: Square, rows: Rows, blocks: Blocks) -> _SquaringState:
        power, count = state.power, state.swept.sweeps + state.running.astype(jnp.int32)
        for _ in range(_SQUARINGS_PER_TEST):
            power = matmul(power, power)
        x = matvec(power, state.swept.x)
        scale = 1 / blocks.max(x)
        x *= scale
        ratios, in_range = rows.ratios(matvec(matrix, x), x, 2)
        low, high = rows.shifted_value_intervals(ratios)
        # The growth of x estimates each block's eigenvalue. Dividing by it prevents overflow.
        power *= jnp.where(rows.value_unknown, scale, 1)[:, None]
        same_block = blocks.labels[:, None] == blocks.labels[None, :]
        disagree = same_block & (low[:, None] > high[None, :])
        measures = disagree, rows.significant(ratios)[None, :], ~in_range[None, :]
        disagree, significant, out_of_range = maxima(*jnp.broadcast_arrays(*measures))
        swept = SweepResult(x, ratios, out_of_range, rows.unconverged(disagree, significant), count)
        return _SquaringState(
            swept, power, state.running & ~out_of_range & swept.unconverged & (count < max_sweeps)
        )

    # A fixed node has a row of the identity, so that its component does not change.
    power = jnp.where(rows.free[:, None], iteration_matrix, eye)
    state = _SquaringState(SweepResult.start(x, sums), power, rows.free.any())
    return loop(step, state, matrix, rows, blocks).swept

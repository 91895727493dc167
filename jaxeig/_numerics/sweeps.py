"""Power iteration in plain floats.

It seeks an x > 0 whose ratios `F_i(x) / x_i^{m-1}` equal `s + gap_i` in every free row. In the
eigenproblem, `gap` is max d - d for the diagonal d, and the unknown s is the shifted value
λ - max d. If λ is given, `gap` is λ - d, s is zero, and the nodes that are not free are held fixed.

Each sweep takes one product with the tensor. Nothing is subtracted, so small components keep their
relative accuracy. For a small matrix, `squaring.py` is faster.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._runtime.control import loop
from .._runtime.reductions import greatest, maxima
from .anderson import Anderson
from .types import Count, Flag, Mask, Scalar, Vector
from .wide import safe_minimum


class SweepPolicy(NamedTuple):
    """How fast power sweeps must converge to be continued, rather than left for Newton's method."""

    rate: float  # each sweep should multiply the spread, log(max / min growth), by at most this
    slack: int | None  # the number of sweeps by which the iteration may fall behind that rate
    accelerated: bool  # whether to use Anderson acceleration


# With a stored Jacobian, a Newton step costs only a few sweeps, so slow sweeps are ended early.
STRICT = SweepPolicy(rate=0.6, slack=4, accelerated=False)
# Without one, it costs tens of sweeps.
LENIENT = SweepPolicy(rate=0.85, slack=12, accelerated=True)
# If nothing can take over, the sweeps go on however slow they are.
PATIENT = SweepPolicy(rate=1, slack=None, accelerated=True)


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
    growth: Vector  # the factors by which the next sweep multiplies x^{m-1}
    spread_limit: Scalar | None  # the sweeps stop unless the next spread is below this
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

    def growth_from(ratios: Vector, rows: Rows) -> Vector:
        """The factors by which a plain sweep multiplies x^{m-1}.

        If s is unknown, the shift is the least that makes the diagonal nonnegative. Otherwise the
        sweep is a Jacobi step, which leaves the fixed nodes unchanged.
        """
        growth = ratios + jnp.where(rows.value_unknown, max_gap - rows.gap, 0)
        return jnp.where(rows.free, growth / jnp.where(rows.value_unknown, 1, rows.gap), 1)

    def step(state: _SweepState, rows: Rows, nodes: Mask) -> _SweepState:
        last, growth, limit, anderson, running = state
        x, count = power_step(last.x, growth, order), last.sweeps + running.astype(jnp.int32)
        ratios, in_range = rows.ratios(coupling(x), x, order)
        growth, (low, high) = growth_from(ratios, rows), rows.shifted_value_intervals(ratios)
        # Minima are taken as maxima of the negated values, so that one reduction gives them all.
        measures = growth, -growth, low, -high, ~in_range, rows.significant(ratios)
        max_growth, minus_min_growth, low, minus_high, out_of_range, significant = maxima(
            *measures, where=nodes
        )
        unconverged = rows.unconverged(low > -minus_high, significant)
        running &= ~out_of_range & unconverged & (count < max_sweeps)
        if limit is not None and policy.slack is not None:
            spread = jnp.log(max_growth / -minus_min_growth)
            running &= spread < limit
            limit = jnp.minimum(limit * policy.rate, spread / policy.rate**policy.slack)
        if anderson is not None:
            growth, anderson = anderson.accelerate(growth / max_growth, nodes, count)
        # A member of a batch that has finished keeps its x.
        growth = jnp.where(running & nodes, growth, 1)
        swept = SweepResult(x, ratios, out_of_range, unconverged, count)
        return _SweepState(swept, growth, limit, anderson, running)

    growth = jnp.where(nodes & ratios_known, growth_from(start.ratios, rows), 1)
    limit = None if policy.slack is None else jnp.array(jnp.inf, growth.dtype)
    anderson = Anderson.start(start.x) if policy.accelerated else None
    first = start._replace(x=jnp.where(nodes, start.x, 0))
    return loop(step, _SweepState(first, growth, limit, anderson, needed), rows, nodes).swept

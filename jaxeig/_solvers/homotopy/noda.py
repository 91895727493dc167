"""Newton's step at τ = 1, taken in z = x^{m-1} and not in log x: Noda's iteration.

Write -∂H/∂log x = I - P, and let ρ be the ratios F(x) / x^{m-1} divided by λ - d. The linear model
in z is then the following eigenproblem for the new eigenvalue λ':

    ρ P z = (λ' - d) / (λ - d) z.

The model is exact for a matrix, and for a tensor its eigenvalue is an upper bound. With λ at its
upper bound, I - ρ P is an M-matrix, so one factorisation serves many steps of inverse iteration. A
localised vector then takes two or three factorisations, where Newton's step in logarithms takes
dozens. The step in logarithms is the better one on a matrix that is far from normal, and for
components beyond the dtype's range, so `Switch` changes between the two.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._linear.host.perron import Outcome
from ..._linear.sparse import SparseLU
from ..._numerics.types import Count, Flag, Mask, Scalar
from ..._numerics.wide import Wide
from .equations import Point, System
from .newton import Linearisation, clip_exponents
from .parameters import PARAMETERS


class Switch(NamedTuple):
    """The choice between Noda's step and Newton's step in logarithms.

    The tracker starts with Noda's step, and changes to Newton's when that has done what it can. If
    Newton's residual then exceeds a limit, the tracker reverts to the result of the last Noda step.
    """

    use_noda: Flag
    # The limit on Newton's residual. If it is 0, the next residual becomes the limit, or 1 if that
    # is greater.
    residual_limit: Scalar
    consecutive_steps: Count  # steps of the current kind
    has_reverted: Flag  # whether the tracker has ever gone back to Noda's step
    was_factorised: Flag  # whether the last Noda step had a complete factorisation

    @staticmethod
    def start(dtype: jnp.dtype) -> "Switch":
        no = jnp.array(False)
        return Switch(~no, jnp.zeros((), dtype), jnp.int32(0), no, no)

    def after_noda_step(self, outcome: Count, solver: SparseLU) -> "Switch":
        """Choose the next kind of step from the `Outcome` of a Noda step."""
        rough, declined = outcome == int(Outcome.FINISHED), outcome == int(Outcome.DECLINED)
        # Slow inverse iteration is a reason to try Newton's step only until that has been undone.
        slow = (outcome == int(Outcome.SLOW)) & ~self.has_reverted
        max_steps = PARAMETERS.noda_max_consecutive_steps
        use_noda = ~(rough | declined | slow) & (self.consecutive_steps < max_steps)
        limit = jnp.where(declined, jnp.inf, jnp.where(rough, PARAMETERS.noda_fallback_residual, 0))
        steps = jnp.where(use_noda, self.consecutive_steps, 0)
        return Switch(
            use_noda,
            limit.astype(self.residual_limit.dtype),
            steps,
            self.has_reverted,
            solver.is_complete(),
        )

    def before_step(self, residual: Array, solver: SparseLU) -> tuple["Switch", Flag]:
        """Return the updated switch, and whether to revert to the result of the last Noda step.

        Newton's steps are undone if the residual is above its limit or is NaN, if a complete
        factorisation has become available since that Noda step, or if they have gone on too long.
        """
        limit = jnp.where(self.residual_limit > 0, self.residual_limit, jnp.maximum(residual, 1))
        newly_factorised = ~self.was_factorised & solver.is_complete()
        max_steps = PARAMETERS.noda_max_consecutive_steps
        too_many_steps = self.was_factorised & (self.consecutive_steps >= max_steps)
        revert = ~self.use_noda & (~(residual <= limit) | newly_factorised | too_many_steps)
        steps = jnp.where(revert, 0, self.consecutive_steps + 1)
        switch = self._replace(
            use_noda=self.use_noda | revert, has_reverted=self.has_reverted | revert
        )
        return switch._replace(residual_limit=limit, consecutive_steps=steps), revert


def noda_step(
    system: System,
    point: Point,
    linearisation: Linearisation,
    moving: Mask,
    solver: SparseLU,
    tolerance: float,
) -> tuple[Point, SparseLU, Count]:
    """Take Noda's step on the `moving` nodes.

    Returns the new point, the updated linear solver and the `Outcome`. If that is `DECLINED`, the
    point is unchanged.
    """
    info, degree = jnp.finfo(system.gap.dtype), system.tensor.order - 1
    ratios = linearisation.evaluation.ratios
    bound = _upper_bound(system, point, ratios, tolerance)
    bound = bound.where(system.value_unknown, point.shifted_value)
    excess = system.excess(Point(point.x, bound))
    row_scale = ratios.over(excess).to_float().clip(info.tiny, info.max)
    mass = jnp.where(system.value_unknown, bound.over(excess).to_float().clip(info.tiny), 0)
    z, solver = solver.perron(
        linearisation.matrix,
        row_scale,
        mass,
        moving,
        system.blocks,
        tolerance=tolerance,
        is_matrix=degree == 1,
    )

    # Multiply x by the (m - 1)th root of z, taking the root of the exponent in integers.
    quotient, remainder = jnp.divmod(z.exponent, degree)
    log_factor = (jnp.log(z.mantissa) + math.log(2) * remainder.astype(row_scale.dtype)) / degree
    x = Wide(point.x.mantissa, point.x.exponent + quotient).times_exp(log_factor)
    x = clip_exponents(x, degree)
    # `z.eigenvalue` is the share by which the new shifted value lies below the upper bound.
    fraction = jnp.maximum(1 - z.eigenvalue, PARAMETERS.noda_min_value_in_eps * float(info.eps))
    updated = Point(x, Wide.of(bound.mantissa * fraction, bound.exponent))
    return updated.where(moving & (z.outcome != int(Outcome.DECLINED)), point), solver, z.outcome


def _upper_bound(system: System, point: Point, wide_ratios: Wide, tolerance: float) -> Wide:
    """The Collatz–Wielandt upper bound on each block's shifted value.

    If the diagonal is much larger than the shifted value, the rounding error of one row can raise
    the strict bound far above the previous value. So the previous value is kept for as long as
    every row satisfies it to within the tolerance.
    """
    info = jnp.finfo(system.gap.dtype)
    ratios = wide_ratios.to_float().clip(max=info.max)
    margins = 4 * float(info.eps), tolerance / 2
    bounds = system.blocks.maxima(*(ratios - system.gap * (1 + margin) for margin in margins))
    strict, loose = (bound.clip(info.tiny) for bound in bounds)
    previous = point.shifted_value.to_float()
    return Wide.of(jnp.where(loose <= 2 * previous, jnp.clip(previous, loose, strict), strict))

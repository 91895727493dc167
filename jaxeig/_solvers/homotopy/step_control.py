"""Step control, which chooses the next point on the path.

It first tries the *whole step*: Newton's method directly at τ = 1, which is usually enough.
If that does not converge, it follows the path. The steps in log(1 - τ) then grow longer until the
start tensor's contribution is below the tolerance.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._numerics.types import Count, Flag, Scalar
from .equations import END
from .parameters import PARAMETERS


class Progress(NamedTuple):
    """The measures that step control reads. Each is a maximum over the unfinished rows."""

    residual: Scalar  # |H|
    start_share: Scalar  # the fraction of a row that comes from the start tensor
    tolerance: Scalar  # the residual that counts as converged at τ = 1


class Decision(NamedTuple):
    control: "StepControl"
    dt: Count  # the predictor's step, which is 0 while the corrector is still iterating
    restart: Flag  # whether to abandon the whole step, and return to the start point


class StepControl(NamedTuple):
    """The position on the path, as t = -log₂(1 - τ), and the work that has been done there."""

    t: Count
    corrections: Count  # the number of Newton steps at this t
    steps: Count  # the number of earlier values of t

    @staticmethod
    def whole_step() -> "StepControl":
        """The initial state, which tries to reach τ = 1 in a single step."""
        return StepControl(jnp.int32(END), jnp.int32(0), jnp.int32(0))

    def is_whole_step(self) -> Flag:
        return self.steps == 0

    def decide(self, progress: Progress, whole_steps: int, aided: Flag, running: Flag) -> Decision:
        """Advance t if the corrector has converged, by more if it converged in fewer steps.

        The whole step is abandoned for the path after `whole_steps` Newton steps. It gets several
        times as many if it is `aided` by one of the `Shortcuts`, which do better than the path.
        """
        t, corrections, steps = self
        residual, start_share, tolerance = progress
        limit = whole_steps * jnp.where(aided, PARAMETERS.whole_steps_multiplier, 1)
        restart = running & self.is_whole_step() & (corrections >= limit)
        unfinished = running & (t < END)
        converged = residual <= PARAMETERS.corrector_tolerance * start_share + tolerance
        advance = unfinished & converged
        # Once the start tensor's share is within the tolerance, τ = 1 needs no prediction.
        jump_to_end = advance & (start_share <= tolerance)
        shorter_step = jnp.where(
            corrections <= PARAMETERS.max_corrections_for_medium_step, t >> 1, (t >> 3) + 1
        )
        dt = jnp.where(
            advance & ~jump_to_end,
            jnp.where(corrections <= PARAMETERS.max_corrections_for_long_step, 2 * t, shorter_step),
            0,
        )
        next_t = jnp.where(jump_to_end, END, jnp.minimum(t + dt, END))
        control = StepControl(
            t=jnp.where(restart, PARAMETERS.first_t, next_t),
            corrections=jnp.where(restart | advance, 0, corrections + 1),
            steps=steps + (restart | advance).astype(jnp.int32),
        )
        return Decision(control, dt, restart)

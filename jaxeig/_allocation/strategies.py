"""What the search does differently if the programme is not known to be convex.

`Nonconvex` regularises the Hessian as in convexity.py, and applies second_order.py at a stationary
point. `Convex` has the same methods, which leave Newton's method as it is.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from .._numerics.types import Flag, Scalar
from . import convexity
from .curvature import LagrangianDerivatives
from .lagrangian import Variables
from .layout import Amounts
from .point import Flat, Iterate, inequality_mask
from .second_order import SecondOrderTest
from .tuning import TUNING


class Direction(NamedTuple):
    """A direction for the line search, and what its linear solve has shown."""

    step: Variables
    usable: Flag | bool = True  # if not, the point stays, and the next iteration tries again
    tested: Flag | bool = False  # whether the solve belonged to the second-order test
    minimum: Flag | bool = False  # whether that test has passed
    failed: Flag | bool = False  # whether the test could not be made


class Convex(NamedTuple):
    def amounts_error(self, *_: Any) -> float:
        return 0  # the duality gap covers it

    def is_progress(self, step_length: Scalar) -> bool:
        return False

    def at(self, mu: Flat, *_: Any) -> tuple["Convex", Flat]:
        return self, mu

    def modified(self, gradient: Variables, *_: Any) -> tuple[Variables, float]:
        return gradient, 0

    def judge(self, step: Variables, *_: Any) -> tuple["Convex", Direction]:
        return self, Direction(step)

    def after(self, *_: Any) -> "Convex":
        return self


class Nonconvex(NamedTuple):
    regularisation: Scalar
    test: SecondOrderTest

    @staticmethod
    def initial(like: Amounts) -> "Nonconvex":
        regularisation = jnp.array(TUNING.initial_regularisation, like.dtype)
        return Nonconvex(regularisation, SecondOrderTest.initial(like))

    def amounts_error(self, derivatives: LagrangianDerivatives) -> Scalar:
        """The sum of the amounts' dual residuals, each times the distance to the nearer bound."""
        programme, point = derivatives.programme, derivatives.point
        slacks, mask = point.slacks, inequality_mask(programme)
        residual = convexity.dual_residual(point, derivatives)
        distance = jnp.where(mask.upper, jnp.minimum(slacks.lower, slacks.upper), slacks.lower)
        return jnp.where(mask.lower, jnp.abs(residual) * distance, 0).sum()

    def is_progress(self, step_length: Scalar) -> Flag:
        """Under strong regularisation the error falls slowly, so a long step counts as progress."""
        strong = self.regularisation > TUNING.small_regularisation
        return strong & (step_length > TUNING.progress_step_length)

    def at(
        self, mu: Flat, point: Iterate, stationary: Flag, running: Flag
    ) -> tuple["Nonconvex", Flat]:
        """At a stationary point, give this iteration to the second-order test.

        μ is then the present complementarity, so that leaving a saddle point does not change that.
        """
        regularisation = jnp.where(stationary, TUNING.small_regularisation, self.regularisation)
        following = Nonconvex(regularisation, self.test._replace(active=stationary & running))
        return following, jnp.where(stationary, point.complementarity(), mu)

    def modified(
        self, gradient: Variables, derivatives: LagrangianDerivatives, tolerance: Scalar
    ) -> tuple[Variables, Amounts]:
        """The gradient to solve for, and what to add to the Hessian's diagonal in the amounts."""
        programme, point = derivatives.programme, derivatives.point
        shift = convexity.hessian_shift(derivatives, self.regularisation)
        return self.test.gradient_and_shift(programme, point, gradient, shift, tolerance)

    def judge(
        self,
        step: Variables,
        derivatives: LagrangianDerivatives,
        gradient: Variables,
        solved: Flag,
        tolerance: Scalar,
    ) -> tuple["Nonconvex", Direction]:
        """Use a Newton step only if its curvature is positive, and a test's only at a saddle."""
        tested, descends = (
            self.test.active,
            convexity.has_positive_curvature(gradient, step, tolerance),
        )
        # A failed solve says nothing about the curvature, so it fails the attempt.
        failed = tested & ~(solved & jnp.isfinite(step.amounts).all())
        programme, point = derivatives.programme, derivatives.point
        test, (minimum, saddle, step) = self.test.advance(programme, point, step, tolerance)
        direction = Direction(
            step, jnp.where(tested, saddle, descends), tested, minimum & ~failed, failed
        )
        return self._replace(test=test), direction

    def after(self, direction: Direction, step_length: Scalar, restart: Flag) -> "Nonconvex":
        following = convexity.next_regularisation(
            self.regularisation, direction.usable, step_length
        )
        afresh = restart | direction.tested
        return self._replace(
            regularisation=jnp.where(afresh, TUNING.initial_regularisation, following)
        )

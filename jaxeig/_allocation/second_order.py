"""The second-order test, which tells a local minimum from a saddle point.

If a linear term r · u is added to the objective at a stationary point, Newton's method changes the
amounts by -M r. M is the inverse of the Hessian in the directions that the active constraints
allow, so the point is a local minimum if M has no negative eigenvalue. If r · M r < 0, the step is
a direction of negative curvature, and the search leaves the point along it.

The conjugate residual method for M looks for such an r. Its iterations remove the components of
the residual r that belong to positive eigenvalues. They never shrink the others, because they
multiply r by a polynomial in M that is 1 at zero and has positive roots. The method needs only
products with M, so it works with every linear solver. Each product is one solve of the Newton
system and takes the place of one iteration of the search, so that the solve is compiled only once.

Here each amount is measured in units of its extent, which `convexity.extents` defines.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._numerics.types import Count, Flag, Scalar
from .._runtime.control import select
from .convexity import extents
from .lagrangian import Variables
from .layout import Amounts
from .point import Iterate
from .programme import Programme
from .tuning import TUNING


class Verdict(NamedTuple):
    """What one solve has shown. If neither flag is set, the test is inactive or has to go on."""

    minimum: Flag
    saddle: Flag
    step: Variables  # at a saddle point, the step that leaves it, and otherwise Newton's step


class SecondOrderTest(NamedTuple):
    """The state of the conjugate residual method."""

    active: Flag  # whether this iteration of the search belongs to the test
    residual: Amounts  # r
    direction_product: Amounts  # M times the last search direction
    quadratic_form: Scalar  # the last r · M r, or infinity before the first solve
    solves: Count

    @staticmethod
    def initial(like: Amounts) -> "SecondOrderTest":
        """Start from an irregular r, which no symmetry makes orthogonal to an eigenvector."""
        residual = jnp.sin(jnp.arange(1, len(like) + 1, dtype=like.dtype) ** 2)
        infinity = jnp.array(jnp.inf, like.dtype)
        return SecondOrderTest(jnp.array(False), residual, 0 * residual, infinity, jnp.int32(0))

    def gradient_and_shift(
        self,
        programme: Programme,
        point: Iterate,
        gradient: Variables,
        shift: Amounts,
        tolerance: Scalar,
    ) -> tuple[Variables, Amounts]:
        """Return the gradient and the Hessian's shift for this iteration, given Newton's own.

        The test adds to the shift. That hides negative curvature which is too weak to lower the
        objective by the tolerance, and keeps the system easy for an iterative solver.
        """
        extent = extents(programme, point)
        linear = jax.tree.map(jnp.zeros_like, gradient)._replace(amounts=self.residual / extent)
        return select(self.active, (linear, shift + tolerance / extent**2), (gradient, shift))

    def advance(
        self, programme: Programme, point: Iterate, step: Variables, tolerance: Scalar
    ) -> tuple["SecondOrderTest", Verdict]:
        """Take one iteration, given the Newton step for `gradient_and_shift`."""
        product = -step.amounts / extents(programme, point)
        size, form = jnp.abs(product).max(initial=0), self.residual @ product
        saddle = self.active & (form < 0)
        # For an amount at a bound, the entry of M r is about as small as the tolerance. If no entry
        # is larger, r has no component left in the directions that the constraints allow.
        last = (size <= tolerance) | (self.solves + 1 >= TUNING.max_second_order_solves)
        factor = jnp.where(saddle, TUNING.escape_fraction / size, 1)
        step = jax.tree.map(lambda leaf: factor * leaf, step)

        direction = product + form / self.quadratic_form * self.direction_product
        residual = self.residual - form / (direction @ direction) * direction
        following = SecondOrderTest(self.active, residual, direction, form, self.solves + 1)
        following = select(self.active & ~saddle, following, self.initial(product))
        return following, Verdict(self.active & ~saddle & last, saddle, step)

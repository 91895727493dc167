"""The Jacobian of H, the Euler predictor and the Newton corrector.

The predictor solves J Δ = -H_t Δt and the corrector J Δ = -H, with the same Jacobian, so one solve
with the sum of the two does both. H is convex in log x and its Jacobian is minus an M-matrix, which
makes Newton's method a form of policy iteration: it needs no line search.

The path's parameter is an integer t, with τ = 1 - 2^-t, so a step dt changes log(1 - τ) by
-dt log 2. The matrix of the solve is -J, so the right-hand sides are H and H_t Δt themselves.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._linear.base import AbstractLinearSolver, Border, SolvedBordered, diagonal_shift
from ..._linear.choice import Form, form_for
from ..._linear.dense import DenseLU
from ..._linear.operators import MatrixForm, Products, Stored
from ..._numerics.types import Count, Flag, Mask, Vector
from ..._numerics.wide import Wide
from ..._runtime.control import anywhere
from .equations import Evaluation, Point, Scale, System, homotopy, homotopy_rows
from .parameters import PARAMETERS
from .step_control import Progress


class Position(NamedTuple):
    """Where the tracker is, and what its linear solves have found on the way."""

    point: Point
    start: Point  # the start of the path
    solver: AbstractLinearSolver
    newton_steps: Count
    stalls: Count  # the number of consecutive linear solves that missed their tolerance

    def back_to_start(self, nodes: Mask) -> "Position":
        return self._replace(point=self.start.where(nodes, self.point))

    def is_small(self) -> bool:
        """Whether a linear solve is so cheap that nothing is gained by avoiding one."""
        few_nodes = len(self.point.x.mantissa) <= PARAMETERS.max_nodes_for_cheap_newton
        return few_nodes and isinstance(self.solver, DenseLU)


class Linearisation(NamedTuple):
    """H and its derivatives at a point, all divided by m - 1 as in `homotopy`."""

    residual: Vector  # H
    matrix: MatrixForm  # -∂H/∂log x
    by_mu: Vector  # ∂H/∂μ
    by_log_one_minus_tau: Vector  # ∂H/∂log(1 - τ)
    evaluation: Evaluation


def linearise(system: System, position: Position, t: Count) -> Linearisation:
    """Differentiate H, in the form that suits the tensor and the solver."""
    point, start, solver, *_ = position
    form, like = form_for(solver, system.tensor.tags()), system.gap
    if form == Form.ENTRIES:
        return _linearise_by_entries(system, start, point, t)
    function = functools.partial(homotopy, system, start, point, t)
    zero = jnp.zeros(len(like) + 2, like.dtype)
    if form == Form.STORED:
        jacobian, residual, evaluation = _jacobian_and_value(function, zero)
        matrix = Stored(-jacobian[:, :-2])
        return Linearisation(residual, matrix, jacobian[:, -2], jacobian[:, -1], evaluation)

    residual, product, evaluation = jax.linearize(function, zero, has_aux=True)
    # The last two unit vectors give the derivatives in μ and in log(1 - τ).
    by_mu, by_log_one_minus_tau = jax.lax.map(
        product, jnp.eye(2, len(zero), len(like), dtype=like.dtype)
    )
    matrix = Products(lambda v: -product(jnp.pad(v, (0, 2))))
    return Linearisation(residual, matrix, by_mu, by_log_one_minus_tau, evaluation)


def _linearise_by_entries(system: System, start: Point, point: Point, t: Array) -> Linearisation:
    """Differentiate H by the chain rule through F, to get the Jacobian as a list of entries.

    The tensor supplies the derivative of F. Given F, each row of H depends only on its own node, so
    four tangents give the derivatives of all the rows: in F, log x, μ and log(1 - τ).
    """
    coupling = system.tensor.wide_coupling(point.x, system.blocks)

    def rows(offset: Float[Array, "4"]) -> tuple[Vector, Evaluation]:
        perturbed = coupling._replace(mantissa=coupling.mantissa + offset[0])
        return homotopy_rows(system, start, point, t, perturbed, *offset[1:])

    jacobian, residual, evaluation = _jacobian_and_value(rows, jnp.zeros(4, system.gap.dtype))
    by_coupling, by_log_x, by_mu, by_log_one_minus_tau = jacobian.T
    terms = system.tensor.jacobian(point.x, system.blocks, coupling.exponent)
    matrix = terms.scaled(by_coupling, point.x.mantissa)._replace(diagonal=-by_log_x)
    return Linearisation(residual, matrix, by_mu, by_log_one_minus_tau, evaluation)


def _jacobian_and_value(
    function: Callable[[Array], tuple[Vector, Evaluation]], at: Array
) -> tuple[Array, Vector, Evaluation]:
    """The Jacobian, the value and the auxiliary output of a function, from one evaluation."""

    def with_value(offset: Array) -> tuple[Vector, tuple[Vector, Evaluation]]:
        output = function(offset)
        return output[0], output

    jacobian, output = jax.jacfwd(with_value, has_aux=True)(at)
    return jacobian, *output


def euler_predictor(linearisation: Linearisation, dt: Count) -> Vector:
    """The right-hand side of the step along the path's tangent, from t to t + dt."""
    derivative = linearisation.by_log_one_minus_tau
    return -math.log(2) * dt.astype(derivative.dtype) * derivative


def newton_corrector(linearisation: Linearisation) -> Vector:
    """The right-hand side of the step back to the path."""
    return linearisation.residual


def take_step(
    system: System,
    position: Position,
    linearisation: Linearisation,
    rhs: Vector,
    progress: Progress,
    nodes: Mask,
    needed: Flag,
) -> Position:
    """If `needed`, move these nodes by the solution of the Newton system for `rhs`."""
    # This is an inexact Newton method. A relative tolerance equal to the size of the residual keeps
    # the convergence quadratic, and the last solve only has to reach the rows' tolerance.
    residual = jnp.maximum(progress.residual, progress.tolerance)
    rtol = progress.tolerance / PARAMETERS.final_solve_divisor / residual
    rtol = jnp.clip(rtol, residual, PARAMETERS.max_linear_residual / jnp.maximum(residual, 1))
    (point, start, solver, count, stalls), moving = position, nodes & needed
    degree, rounding_level = system.tensor.order - 1, diagonal_shift(rhs.dtype)
    # Where λ is unknown, the matrix is bordered with a column for μ and a row that keeps b·x fixed.
    bordered, scale = system.value_unknown & system.free, linearisation.evaluation.scale

    def step() -> tuple[Point, AbstractLinearSolver, Flag]:
        column = jnp.where(bordered, rounding_level - linearisation.by_mu, 0)
        border = Border(system.blocks, column, jnp.where(bordered, scale.shares, 0))
        # Residuals at the level of rounding are ignored. The nearly singular directions of the
        # Jacobian would amplify them, and the iteration would never converge.
        kept = jnp.where(moving & (jnp.abs(rhs) > rounding_level), rhs, 0)
        solution, updated = position.solver.solve_bordered(
            linearisation.matrix, kept, moving, border, rtol
        )
        return _moved(position.point, solution, scale, moving, degree), updated, solution.converged

    unchanged = point, solver, jnp.array(True)
    point, solver, converged = (
        step() if position.is_small() else lax.cond(anywhere(needed), step, lambda: unchanged)
    )
    if not isinstance(solver, DenseLU):
        stalls = jnp.where(needed, jnp.where(converged, 0, stalls + 1), stalls)
    return Position(point, start, solver, count + needed.astype(jnp.int32), stalls)


def _moved(point: Point, step: SolvedBordered, scale: Scale, moving: Mask, degree: int) -> Point:
    """Add the step to log x and to μ, within the limits that keep the exponents in range."""
    limit = max(PARAMETERS.log_step_limit, PARAMETERS.log_step_limit_per_node * len(moving))
    limit = min(limit, PARAMETERS.log_step_cap / degree)
    mu = _change_of_mu(step.scalar, jnp.minimum(degree * step.mean_column, 1))
    x = point.x.times_exp(jnp.where(moving, jnp.clip(step.value, -limit, limit), 0))
    # Divide x by the power of two in b·x, so that its scale does not drift.
    x = Wide(x.mantissa, x.exponent - jnp.where(moving, scale.value.exponent, 0))
    return Point(clip_exponents(x, degree), point.shifted_value.times_exp(jnp.where(moving, mu, 0)))


def clip_exponents(x: Wide, degree: int) -> Wide:
    """Limit the exponents of x, so that the sum of `degree` of them cannot overflow int32."""
    return Wide(x.mantissa, jnp.clip(x.exponent, -(2**27) // degree, 2**27 // degree))


def _change_of_mu(newton_step: Vector, slope: Vector) -> Vector:
    """Turn Newton's change of μ into one that does not overshoot the eigenvalue.

    H is concave in μ, so Newton's step can be far too long. Jensen's inequality gives a step that
    is never too long, from the mean `slope` of log(λ - d) in μ. If that slope is 1, the two steps
    are the same.
    """
    change = newton_step * slope
    increase = change + jnp.log1p((1 - 1 / slope) * jnp.expm1(-jnp.maximum(change, 0)))
    relative_change = jnp.expm1(jnp.minimum(change, 0)) / slope
    decrease = jnp.log1p(jnp.maximum(relative_change, -PARAMETERS.max_value_decrease))
    step = jnp.where(change > 0, increase, jnp.minimum(decrease, newton_step))
    return jnp.clip(step, -PARAMETERS.max_mu_step, PARAMETERS.max_mu_step)

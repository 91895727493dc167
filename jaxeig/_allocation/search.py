"""The loop of the primal-dual interior-point method, which `allocate` and `minimum_budget` share.

Each iteration updates the bounds on the optimum, tests for convergence, chooses the barrier
parameter μ, and takes one Newton step with a line search. The first attempt takes aggressive steps.
If it fails, the search restarts once with conservative steps, and keeps the bounds that it has.
If the programme is not known to be convex, a stationary point must also pass a second-order test,
whose linear solves take the place of Newton steps. All that differs is in strategies.py.
The notation is that of point.py.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._numerics.types import Count, Flag, Scalar
from .._reporting.results import RESULTS
from .._runtime.control import select, unless_finished
from .._runtime.reductions import sums
from .._runtime.stages import notify, stage, while_running
from . import convexity
from .bounds import Bounds
from .curvature import LagrangianDerivatives
from .elements import hessian_entry_count
from .lagrangian import Variables, add_barrier_gradient
from .layout import MODEL, Amounts
from .move import Trial, line_search
from .newton import NewtonSystem
from .point import Flat, Iterate, inequality_mask, initial_point
from .programme import Programme
from .saddle import SaddleSolver
from .strategies import Convex, Nonconvex
from .tuning import TUNING, StepRules

# One of the "steps" that `max_steps`, `progress` and `stats` count is this many iterations.
_ITERATIONS_PER_STEP = 2


class SearchOptions(NamedTuple):
    """The arguments of `allocate` that control the search."""

    rtol: float
    max_steps: int
    progress: Callable[..., None] | None


class SearchResult(NamedTuple):
    """The part of the loop's state that is needed after the search."""

    point: Iterate
    bounds: Bounds
    solver: SaddleSolver
    iterations: Count
    converged: Flag
    linear_solve_stalled: Flag  # whether the last linear solve failed to converge
    fault: RESULTS | None  # from `_check_assumptions`, or None if `Request.linear` is true
    invalid_amounts: Amounts | None  # as in `Trial`

    @property
    def steps(self) -> Count:
        """The number of iterations in steps, rounded up."""
        return -(-self.iterations // _ITERATIONS_PER_STEP)


class _Attempt(NamedTuple):
    """The progress of the aggressive attempt, or of the conservative one that follows it."""

    restarted: Flag  # whether this is the conservative attempt
    step_length: Scalar  # the length of the last step, or 0 if none was accepted
    reference_error: Scalar  # the optimality error at the last iteration with progress
    stagnant_iterations: Count  # the number of iterations since then

    def rules(self) -> StepRules:
        pairs = zip(TUNING.conservative_rules, TUNING.aggressive_rules, strict=True)
        dtype = self.step_length.dtype
        return StepRules(*(jnp.where(self.restarted, *pair).astype(dtype) for pair in pairs))

    def measured(self, error: Scalar, other_progress: Flag | bool) -> "_Attempt":
        progressed = (error < TUNING.progress_factor * self.reference_error) | other_progress
        return self._replace(
            reference_error=jnp.where(progressed, error, self.reference_error),
            stagnant_iterations=jnp.where(progressed, 0, self.stagnant_iterations + 1),
        )

    def has_stagnated(self) -> Flag:
        limits = TUNING.conservative_stagnation_limit, TUNING.aggressive_stagnation_limit
        return self.stagnant_iterations >= jnp.where(self.restarted, *limits)

    def after(self, trial: Trial, restart: Flag, tested: Flag | bool) -> "_Attempt":
        """Record a step. The error is measured afresh after a restart or a second-order test."""
        return self._replace(
            restarted=self.restarted | restart,
            step_length=jnp.where(restart, 1, jnp.where(trial.accepted, trial.step_length, 0)),
            reference_error=jnp.where(restart | tested, jnp.inf, self.reference_error),
        )


class _State(NamedTuple):
    result: SearchResult
    attempt: _Attempt
    strategy: Convex | Nonconvex
    running: Flag


def search(
    programme: Programme, value_at_caps: Scalar, validity: RESULTS, options: SearchOptions
) -> SearchResult:
    """Run the interior-point method, unless `validity` is a failure.

    `value_at_caps` is the eigenvalue with every amount at its cap, or -inf if that is unknown.
    """
    initial = _initial_state(programme, value_at_caps, validity)

    def step(state: _State, programme: Programme) -> _State:
        # The callback stays outside the compiled iteration, so a new one causes no recompilation.
        limits = options._replace(progress=None)
        following, report = _iterate(programme, value_at_caps, limits, initial.result.point, state)
        if (progress := options.progress) is not None:
            notify(lambda due, *numbers: progress(*numbers) if due else None, *report)
        return unless_finished(state.running, following, state)

    return while_running(step, initial, programme).result


@stage
def _initial_state(programme: Programme, value_at_caps: Scalar, validity: RESULTS) -> _State:
    request, point, false = programme.request, initial_point(programme), jnp.array(False)
    tensors = [part[0] for part in programme.scenarios(point.amounts(programme))]
    solver = SaddleSolver.of([t.tags() for t in tensors], list(map(hessian_entry_count, tensors)))
    one, zero = jnp.ones_like(value_at_caps), jnp.int32(0)
    is_function = MODEL in request.layout.effects
    result = SearchResult(
        point=point,
        bounds=Bounds.initial(programme, value_at_caps),
        solver=solver,
        iterations=zero,
        converged=false,
        linear_solve_stalled=false,
        fault=None if request.linear else RESULTS.successful,
        invalid_amounts=jnp.full_like(programme.cap, jnp.nan) if is_function else None,
    )
    strategy = Convex() if request.convex else Nonconvex.initial(programme.cap)
    attempt = _Attempt(false, one, one * jnp.inf, zero)
    return _State(result, attempt, strategy, validity == RESULTS.successful)


def _row_infeasibility(derivatives: LagrangianDerivatives) -> Scalar:
    """The primal and dual infeasibility of the rows, in the objective's units.

    It sums the dual residual in log x, each row's residual times its multiplier φ, and any excess
    of φ over t w, which would give the bound t >= 0 a negative multiplier.
    """
    programme, point = derivatives.programme, derivatives.point
    t, (phi, w, *_) = point.slacks.diagonal, point.multipliers
    rows = phi * jnp.abs(point.row_residuals(programme)) + (phi - t * w).clip(0)
    return (jnp.abs(derivatives.log_x_gradient) + rows).sum()


def _check_assumptions(programme: Programme, point: Iterate, start: Iterate) -> RESULTS:
    """Check at this point that no cost decreases, and that a promise of convexity holds."""
    amounts, fault = point.amounts(programme), RESULTS.successful
    if programme.request.promised_convex:
        # One chord leads to the starting point. The other leads to a nearby point, at which each
        # amount is reduced by a different fraction.
        fractions = jnp.sin(jnp.arange(1, len(amounts) + 1, dtype=amounts.dtype)) ** 2 / 2
        nearby = amounts * (1 - fractions)
        ends = jnp.stack([start.amounts(programme), nearby])
        violated = lax.map(lambda end: convexity.violates_convexity(programme, point, end), ends)
        fault = RESULTS.where(violated.any(), RESULTS.not_convex, fault)
    decreasing = (programme.free & (programme.marginal_costs(amounts) < 0)).any()
    return RESULTS.where(decreasing, RESULTS.invalid_cost, fault)


def _iteration(
    programme: Programme,
    value_at_caps: Scalar,
    options: SearchOptions,
    start: Iterate,
    state: _State,
) -> tuple[_State, tuple[Array, Array, Scalar, Scalar]]:
    """Return the next state, and a tuple of whether `progress` is due and its three arguments."""
    (result, attempt, strategy, running), request = state, programme.request
    point, bounds = result.point, result.bounds

    # Update the bounds. `margin` is the increase in the eigenvalue that is allowed when amounts are
    # moved to their bounds. A target is lowered by as much, but stays above `value_at_caps`.
    derivatives, target_shift = LagrangianDerivatives(programme, point), 0
    margin = bounds.tolerance(programme, point, options.rtol)
    if not programme.layout.by_budget:
        margin = TUNING.target_margin * margin / point.multipliers.side
        margin = target_shift = jnp.minimum(margin, (programme.goal - value_at_caps) / 2)
    bounds = bounds.updated(derivatives, margin)
    tolerance = bounds.tolerance(programme, point, options.rtol)

    # Test for convergence. The gap can close before the multipliers are accurate. The derivatives
    # depend on those, so the search goes on until the KKT conditions also hold to the tolerance.
    mask = inequality_mask(programme).flat().astype(tolerance.dtype)
    complementarity, count = sums(point.complementarity(), mask)
    amounts_error = strategy.amounts_error(derivatives)
    error = complementarity + _row_infeasibility(derivatives) + amounts_error
    closed = bounds.gap <= tolerance
    stationary = closed & (error <= jnp.maximum(tolerance, jnp.finfo(error.dtype).eps))
    met_at_zero = (bounds.upper < jnp.inf) & ~bounds.amounts.any() & (not request.layout.by_budget)
    fault = None if request.linear else _check_assumptions(programme, point, start)
    result = result._replace(
        bounds=bounds,
        converged=(closed & request.convex) | met_at_zero,
        fault=fault,
        iterations=result.iterations + 1,
    )
    running &= ~(stationary & request.convex) & ~met_at_zero
    running &= fault is None or fault == RESULTS.successful
    running &= result.iterations < _ITERATIONS_PER_STEP * options.max_steps
    attempt = attempt.measured(error, strategy.is_progress(attempt.step_length))

    # Choose μ, and take the step.
    total_mu = _total_complementarity(
        complementarity, attempt.step_length, tolerance, amounts_error
    )
    mu = jnp.full_like(point.flat_slacks, total_mu / count)
    strategy, mu = strategy.at(mu, point, stationary, running)
    state = _State(result, attempt, strategy, running)
    gradient = add_barrier_gradient(programme, point, derivatives.gradient, mu)
    # The gradient in π is the residual of the side constraint, so this lowers the target.
    gradient = gradient._replace(side_multiplier=gradient.side_multiplier + target_shift)
    state = _newton_step(state, start, derivatives, gradient, mu, tolerance)

    due = ~state.running | (result.iterations % _ITERATIONS_PER_STEP == 0)
    gap = bounds.gap * programme.objective_unit if request.convex else jnp.inf * tolerance
    return state, (due, result.steps, bounds.value * programme.eigenvalue_unit, gap)


_iterate = stage(_iteration, long_running=True)


def _total_complementarity(
    present: Scalar, step_length: Scalar, tolerance: Scalar, amounts_error: Scalar | float
) -> Scalar:
    """The sum of μ over the inequalities, which the next step aims for."""
    total = jnp.clip(1 - step_length, TUNING.min_centring, TUNING.max_centring) * present
    total = jnp.maximum(total, jnp.minimum(TUNING.final_phase_fraction * tolerance, present / 2))
    least = float(jnp.finfo(present.dtype).eps) ** TUNING.min_complementarity_exponent * tolerance
    # Regularised steps reduce the amounts' dual residual slowly. μ is not lowered ahead of it.
    return jnp.maximum(jnp.maximum(total, least), jnp.minimum(amounts_error, present))


def _newton_step(
    state: _State,
    start: Iterate,
    derivatives: LagrangianDerivatives,
    gradient: Variables,
    mu: Flat,
    tolerance: Scalar,
) -> _State:
    """Take a Newton step if the state is running, and restart or stop if the attempt has failed."""
    (result, attempt, strategy, running), point, programme = (
        state,
        derivatives.point,
        derivatives.programme,
    )
    gradient, shift = strategy.modified(gradient, derivatives, tolerance)
    system = NewtonSystem(derivatives, shift)
    step, solver, solved = system.solve(gradient, result.solver, TUNING.linear_rtol, running)
    strategy, direction = strategy.judge(step, derivatives, gradient, solved, tolerance)
    running &= jnp.logical_not(direction.minimum)

    needed, invalid = running & direction.usable, result.invalid_amounts
    trial = line_search(programme, point, direction.step, mu, attempt.rules(), invalid, needed)
    failed = (direction.usable & ~trial.accepted) | direction.failed | attempt.has_stagnated()
    restart = running & failed & ~attempt.restarted
    result = result._replace(
        point=select(restart, start, select(trial.accepted, trial.point, point)),
        solver=solver,
        converged=result.converged | direction.minimum,
        linear_solve_stalled=jnp.where(state.running, ~solved, result.linear_solve_stalled),
        invalid_amounts=trial.invalid_amounts,
    )
    strategy = strategy.after(direction, trial.step_length, restart)
    attempt = attempt.after(trial, restart, direction.tested)
    return _State(result, attempt, strategy, (running & ~failed) | restart)

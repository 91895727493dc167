"""The loop of the primal-dual interior-point method, which `allocate` and `minimum_budget` share.

Each iteration updates the bounds on the optimum, tests for convergence, chooses the barrier
parameter μ, and takes one Newton step with a line search. The first attempt takes aggressive steps.
If it fails, the search restarts once with conservative steps, and keeps the bounds that it has.
If the programme is not known to be convex, a stationary point must also pass a second-order test,
whose linear solves take the place of Newton steps. On concrete values the loop runs in Python.
The notation is that of point.py.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._linear.saddle import SaddleSolver
from ..._runtime.control import select, unless_finished
from ..._runtime.host import interruptible
from ..._runtime.programs import is_concrete, stage, while_running
from ..._runtime.reductions import sums
from ..._solution import RESULTS
from ..._tensors.elements import hessian_entry_count
from . import convexity
from .bounds import Bounds
from .curvature import LagrangianDerivatives
from .lagrangian import add_barrier_gradient
from .layout import MODEL, Amounts, Scalar
from .move import line_search
from .newton import NewtonSystem
from .point import Flat, Point, inequality_mask, initial_point
from .programme import Programme
from .second_order import SecondOrderTest
from .tuning import TUNING, StepRules

# One of the "steps" that `max_steps`, `progress` and `stats` count is this many iterations.
_ITERATIONS_PER_STEP = 2


class Options(NamedTuple):
    """The arguments of `allocate` that control the search."""

    rtol: float
    max_steps: int
    progress: Callable[..., None] | None


class SearchResult(NamedTuple):
    """The part of the loop's state that is needed after the search."""

    point: Point
    bounds: Bounds
    solver: SaddleSolver
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    linear_solve_stalled: Bool[Array, ""]  # whether the last linear solve failed to converge
    fault: RESULTS | None  # from `_check_assumptions`, or None if `Request.linear` is true
    invalid_amounts: Amounts | None  # as in `Trial`

    @property
    def steps(self) -> Int[Array, ""]:
        """The number of iterations in steps, rounded up."""
        return -(-self.iterations // _ITERATIONS_PER_STEP)


class _State(NamedTuple):
    result: SearchResult
    restarted: Bool[Array, ""]  # whether this is the conservative attempt
    step_length: Scalar  # the length of the last step, or 0 if none was accepted
    reference_error: Scalar  # the optimality error at this attempt's last iteration with progress
    stagnant_iterations: Int[Array, ""]  # the number of iterations since then
    regularisation: Scalar | None  # None if the programme is convex
    test: SecondOrderTest | None  # None if the programme is convex
    running: Bool[Array, ""]


def search(
    programme: Programme, value_at_caps: Scalar, validity: RESULTS, options: Options
) -> SearchResult:
    """Run the interior-point method, unless `validity` is a failure.

    `value_at_caps` is the eigenvalue with every amount at its cap, or -inf if that is unknown.
    """
    initial = _initial_state(programme, value_at_caps, validity)

    def step(state: _State, programme: Programme) -> _State:
        # The callback stays outside the compiled iteration, so a new one causes no recompilation.
        limits = options._replace(progress=None)
        following, report = _iterate(programme, value_at_caps, limits, initial.result.point, state)
        if options.progress is not None:
            _report_progress(options.progress, *report)
        return unless_finished(state.running, following, state)

    return while_running(step, initial, programme).result


def _report_progress(progress: Callable[..., None], *report: Array) -> None:
    def if_due(due: bool, *numbers: Array) -> None:
        if due:
            progress(*numbers)

    if is_concrete(report):
        if_due(*jax.device_get(report))
    else:
        jax.debug.callback(interruptible(if_due), *report)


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
    regularisation = None if request.convex else one * TUNING.initial_regularisation
    return _State(
        result=result,
        restarted=false,
        step_length=one,
        reference_error=one * jnp.inf,
        stagnant_iterations=zero,
        regularisation=regularisation,
        test=None if request.convex else SecondOrderTest.initial(programme.cap),
        running=validity == RESULTS.successful,
    )


def _row_infeasibility(
    programme: Programme, point: Point, derivatives: LagrangianDerivatives
) -> Scalar:
    """The primal and dual infeasibility of the rows, in the objective's units.

    It sums the dual residual in log x, each row's residual times its multiplier φ, and any excess
    of φ over t w, which would give the bound t >= 0 a negative multiplier.
    """
    t, (phi, w, *_) = point.slacks.diagonal, point.multipliers
    rows = phi * jnp.abs(point.row_residuals(programme)) + (phi - t * w).clip(0)
    return (jnp.abs(derivatives.log_x_gradient) + rows).sum()


def _amounts_infeasibility(
    programme: Programme, point: Point, derivatives: LagrangianDerivatives
) -> Scalar:
    """The sum of the amounts' dual residuals, each times the distance to the nearer bound."""
    slacks, mask = point.slacks, inequality_mask(programme)
    residual = convexity.dual_residual(point, derivatives)
    distance = jnp.where(mask.upper, jnp.minimum(slacks.lower, slacks.upper), slacks.lower)
    return jnp.where(mask.lower, jnp.abs(residual) * distance, 0).sum()


def _check_assumptions(programme: Programme, point: Point, start: Point) -> RESULTS:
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
    programme: Programme, value_at_caps: Scalar, options: Options, start: Point, state: _State
) -> tuple[_State, tuple[Array, Array, Scalar, Scalar]]:
    """Return the next state, and a tuple of whether `progress` is due and its three arguments."""
    request, point, bounds = programme.request, state.result.point, state.result.bounds
    regularisation = state.regularisation

    # Update the bounds. `margin` is the increase in the eigenvalue that is allowed when amounts are
    # moved to their bounds. A target is lowered by as much, but stays above `value_at_caps`.
    derivatives, target_shift = LagrangianDerivatives(programme, point), 0
    margin = bounds.tolerance(programme, point, options.rtol)
    if not programme.layout.by_budget:
        margin = TUNING.target_margin * margin / point.multipliers.side
        margin = target_shift = jnp.minimum(margin, (programme.goal - value_at_caps) / 2)
    bounds = bounds.updated(programme, point, derivatives, margin)
    tolerance = bounds.tolerance(programme, point, options.rtol)
    converged = bounds.gap <= tolerance

    # The gap can close before the multipliers are accurate. The derivatives depend on them, so the
    # search continues until the error in the KKT conditions is also within the tolerance.
    complementarity, count = sums(
        point.complementarity(), inequality_mask(programme).flat().astype(value_at_caps.dtype)
    )
    error = complementarity + _row_infeasibility(programme, point, derivatives)
    eps = float(jnp.finfo(complementarity.dtype).eps)
    amounts_error = (
        0 if regularisation is None else _amounts_infeasibility(programme, point, derivatives)
    )
    kkt_satisfied = error + amounts_error <= jnp.maximum(tolerance, eps)
    stationary = converged & kkt_satisfied
    if not request.convex:  # `_newton_step` sets this flag once the second-order test has passed.
        converged = jnp.array(False)
    if not programme.layout.by_budget:
        met_at_zero = (bounds.upper < jnp.inf) & ~bounds.amounts.any()
        converged, kkt_satisfied = converged | met_at_zero, kkt_satisfied | met_at_zero
    fault = None if request.linear else _check_assumptions(programme, point, start)
    running = state.running & ~(converged & kkt_satisfied)
    running &= fault is None or fault == RESULTS.successful
    progressed = error + amounts_error < TUNING.progress_factor * state.reference_error
    if regularisation is not None:
        progressed |= (regularisation > TUNING.small_regularisation) & (
            state.step_length > TUNING.progress_step_length
        )
    iterations = state.result.iterations + 1
    state = state._replace(
        result=state.result._replace(
            bounds=bounds, converged=converged, fault=fault, iterations=iterations
        ),
        reference_error=jnp.where(progressed, error + amounts_error, state.reference_error),
        stagnant_iterations=jnp.where(progressed, 0, state.stagnant_iterations + 1),
        running=running & (iterations < _ITERATIONS_PER_STEP * options.max_steps),
    )

    # Choose the total complementarity that the step aims for, and divide it among the inequalities.
    centring = jnp.clip(1 - state.step_length, TUNING.min_centring, TUNING.max_centring)
    total_mu = centring * complementarity
    total_mu = jnp.maximum(
        total_mu, jnp.minimum(TUNING.final_phase_fraction * tolerance, complementarity / 2)
    )
    total_mu = jnp.maximum(total_mu, eps**TUNING.min_complementarity_exponent * tolerance)
    if regularisation is not None:
        # Regularised steps reduce the amounts' dual residual slowly. μ is not lowered ahead of it.
        total_mu = jnp.maximum(total_mu, jnp.minimum(amounts_error, complementarity))
    mu = jnp.full_like(point.flat_slacks, total_mu / count)
    if state.test is not None and regularisation is not None:
        # At a stationary point, this iteration belongs to the second-order test. μ is set to the
        # present complementarity, so that a step away from a saddle point leaves that unchanged.
        mu = jnp.where(stationary, point.complementarity(), mu)
        state = state._replace(
            test=state.test._replace(active=stationary & state.running),
            regularisation=jnp.where(stationary, TUNING.small_regularisation, regularisation),
        )
    state = _newton_step(programme, start, derivatives, mu, target_shift, tolerance, state)

    due = ~state.running | (iterations % _ITERATIONS_PER_STEP == 0)
    gap = bounds.gap * programme.objective_unit if request.convex else jnp.inf * tolerance
    return state, (due, state.result.steps, bounds.value * programme.eigenvalue_unit, gap)


_iterate = stage(_iteration, long_running=True)


def _newton_step(
    programme: Programme,
    start: Point,
    derivatives: LagrangianDerivatives,
    mu: Flat,
    target_shift: Scalar | float,
    tolerance: Scalar,
    state: _State,
) -> _State:
    """Take a Newton step, and restart or stop if the attempt has failed.

    The point stays as it is if the state is not running. It also stays if the direction has
    negative curvature, in which case the next iteration tries again with more regularisation.
    During the second-order test, it moves only to leave a saddle point. The regularisation and the
    reference error then return to their initial values.
    """
    result, point, regularisation = state.result, state.result.point, state.regularisation
    gradient = add_barrier_gradient(programme, point, derivatives.gradient, mu)
    # The gradient in π is the residual of the side constraint, so this lowers the target.
    gradient = gradient._replace(side_multiplier=gradient.side_multiplier + target_shift)
    shift, test, running = 0, state.test, state.running
    if test is not None and regularisation is not None:
        shift = convexity.hessian_shift(programme, point, derivatives, regularisation)
        gradient, shift = test.gradient_and_shift(programme, point, gradient, shift, tolerance)
    system = NewtonSystem(programme, point, derivatives, shift)
    step, solver, solved = system.solve(gradient, result.solver, TUNING.linear_rtol, running)
    usable, testing, inconclusive = True, False, False
    if test is not None:
        testing, descends = test.active, convexity.has_positive_curvature(gradient, step, tolerance)
        # A failed solve says nothing about the curvature, so it fails the attempt.
        inconclusive = testing & ~(solved & jnp.isfinite(step.amounts).all())
        test, (minimum, saddle, step) = test.advance(programme, point, step, tolerance)
        minimum &= ~inconclusive
        usable, running = jnp.where(testing, saddle, descends), running & ~minimum
        result = result._replace(converged=result.converged | minimum)

    pairs = zip(TUNING.conservative_rules, TUNING.aggressive_rules, strict=True)
    rules = StepRules(*(jnp.where(state.restarted, *pair).astype(mu.dtype) for pair in pairs))
    trial = line_search(programme, point, step, mu, rules, result.invalid_amounts, running & usable)
    stagnation_limit = jnp.where(
        state.restarted, TUNING.conservative_stagnation_limit, TUNING.aggressive_stagnation_limit
    )
    failed = (
        (usable & ~trial.accepted) | inconclusive | (state.stagnant_iterations >= stagnation_limit)
    )
    restart = running & failed & ~state.restarted
    if regularisation is not None:
        following = convexity.next_regularisation(regularisation, usable, trial.step_length)
        regularisation = jnp.where(restart | testing, TUNING.initial_regularisation, following)
    result = result._replace(
        point=select(restart, start, select(trial.accepted, trial.point, point)),
        solver=solver,
        linear_solve_stalled=jnp.where(state.running, ~solved, result.linear_solve_stalled),
        invalid_amounts=trial.invalid_amounts,
    )
    return state._replace(
        result=result,
        restarted=state.restarted | restart,
        step_length=jnp.where(restart, 1, jnp.where(trial.accepted, trial.step_length, 0)),
        reference_error=jnp.where(restart | testing, jnp.inf, state.reference_error),
        regularisation=regularisation,
        test=test,
        running=(running & ~failed) | restart,
    )

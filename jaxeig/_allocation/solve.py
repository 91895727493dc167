"""One allocation from start to end: presolve, search, and find the eigenvalue after spending."""

from typing import NamedTuple

import jax.numpy as jnp

from .._eigen import Answer, Goal, Homotopy, find_answer
from .._numerics.types import Scalar, Vector
from .._numerics.wide import ldexp
from .._reporting.results import BAD_INPUT, RESULTS, is_among
from .._runtime.stages import stage
from .._tensors.solvable import Solvable
from .frame import presolve, probe_amounts
from .layout import MODEL, Amounts
from .programme import Programme, Structure
from .request import Request
from .search import SearchOptions, SearchResult, search
from .tuning import TUNING


class Outputs(NamedTuple):
    """The differentiable outputs, in the user's units."""

    amounts: Amounts
    spent: Scalar
    value: Scalar


class AllocationSolution(NamedTuple):
    """The outputs, with all that their derivatives and the error messages need."""

    outputs: Outputs
    gap: Scalar
    result: RESULTS
    structure: Structure
    search: SearchResult
    answers: list[Answer]  # the eigenvalue solve for each scenario's tensor after spending
    evaluated_amounts: Amounts  # the amounts behind `answers`, in the user's units


def solve(request: Request, options: SearchOptions) -> AllocationSolution:
    """Solve a request. An invalid request or a failed search is reported in `result`."""
    programme, validity = presolve(request)
    validity, value_at_caps = _check_budget(programme, validity)
    # The built-in effects give their least eigenvalue at the caps, which shows whether a target can
    # be reached. That need not hold for a model function.
    if not request.layout.by_budget and MODEL not in request.layout.effects:
        at_caps = [
            find_answer(t, Homotopy(), None, Goal(vector=False))
            for t in _tensors_at_caps(programme)
        ]
        validity, value_at_caps = _check_target(programme, at_caps, validity)
    found = search(programme, value_at_caps, validity, options)
    evaluated_amounts, scenarios = _final_tensors(programme, found, validity)
    # If a target needs no spending, the derivative of the value needs the eigenvector.
    goal = Goal(vector=not request.layout.by_budget)
    answers = [find_answer(tensor, Homotopy(), guess, goal) for tensor, guess in scenarios]
    report = _postsolve(
        programme, found, answers, value_at_caps, validity, options._replace(progress=None)
    )
    return AllocationSolution(*report, programme.structure, found, answers, evaluated_amounts)


@stage
def _check_budget(programme: Programme, validity: RESULTS) -> tuple[RESULTS, Scalar]:
    """Check that the budget covers what a cost function charges for amounts of zero.

    Return the updated validity, and -inf as the default for the eigenvalue at the caps.
    """
    if programme.request.cost_functions and programme.layout.by_budget:
        too_small = programme.spent(jnp.zeros_like(programme.cap)) > programme.goal
        too_small &= validity == RESULTS.successful
        validity = RESULTS.where(too_small, RESULTS.budget_too_small, validity)
    return validity, jnp.full((), -jnp.inf, programme.goal.dtype)


@stage
def _tensors_at_caps(programme: Programme) -> list[Solvable]:
    return programme.request.model.after_spending(programme.parts(programme.cap))


@stage
def _check_target(
    programme: Programme, at_caps: list[Answer], validity: RESULTS
) -> tuple[RESULTS, Scalar]:
    """Check that the caps allow the target.

    Return the updated validity, and the scaled eigenvalue at the caps. That is -inf if every row
    has unlimited recovery, or if no scenario's eigenvalue was found.
    """
    structure, diagonal = programme.structure, programme.rows(programme.cap).diagonal
    diagonal = jnp.where(structure.present, diagonal, -jnp.inf)
    values = [jnp.where(one.result == RESULTS.successful, one.value, -jnp.inf) for one in at_caps]
    value_at_caps = jnp.where(
        diagonal.max() > -jnp.inf, jnp.stack(values).max() / programme.eigenvalue_unit, -jnp.inf
    )
    # The eigenvalue is strictly above the diagonal entry of a row that keeps some coupling, and
    # only a perfect vaccine removes all of a row's coupling with a finite amount.
    finite_caps = jnp.where(jnp.isfinite(programme.cap), programme.cap, 0)
    stays_coupled = structure.coupled & (programme.rows(finite_caps).log_scale > -jnp.inf)
    unreachable = value_at_caps > programme.goal
    unreachable |= (stays_coupled & (diagonal >= programme.goal)).any()
    unreachable &= validity == RESULTS.successful
    return RESULTS.where(unreachable, RESULTS.target_unreachable, validity), value_at_caps


@stage
def _final_tensors(
    programme: Programme, found: SearchResult, validity: RESULTS
) -> tuple[Amounts, list[tuple[Solvable, Vector]]]:
    """Return the amounts to evaluate, and each scenario's tensor there with a guess at its vector.

    The amounts are in the user's units. They are normally the best that the search found.
    """
    request, amounts = programme.request, found.bounds.amounts
    units = programme.structure.amount_units
    if found.invalid_amounts is not None:
        # If a model function has failed, choose amounts that show why. In rising order of priority:
        # the last iterate if none was feasible, amounts with an invalid tensor if the search did
        # not converge, and the amounts that presolve used if the request is invalid.
        amounts = jnp.where(found.bounds.upper < jnp.inf, amounts, found.point.amounts(programme))
        amounts = jnp.where(
            found.converged | jnp.isnan(found.invalid_amounts), amounts, found.invalid_amounts
        )
        probe = probe_amounts(request) / units
        amounts = jnp.where(validity == RESULTS.successful, amounts, probe)
    parts = programme.scenarios(amounts, found.bounds.x)
    # Each block of x is scaled so that its greatest component is near 1.
    guesses = [ldexp(x.mantissa, x.exponent - blocks.max(x.exponent)) for _, blocks, x in parts]
    tensors = request.model.after_spending(programme.parts(amounts))
    return amounts * units, list(zip(tensors, guesses, strict=True))


@stage
def _postsolve(
    programme: Programme,
    found: SearchResult,
    answers: list[Answer],
    value_at_caps: Scalar,
    validity: RESULTS,
    options: SearchOptions,
) -> tuple[Outputs, Scalar, RESULTS]:
    """Return the outputs and the gap in the user's units, and the final result code."""
    request, bounds = programme.request, found.bounds
    unit, converged = programme.eigenvalue_unit, found.converged
    solved = jnp.stack([one.result == RESULTS.successful for one in answers]).all()
    value, lower, upper = jnp.array([[one.value, one.lower, one.upper] for one in answers]).max(0)
    if programme.layout.by_budget:
        bounds = bounds._replace(upper=jnp.fmin(bounds.upper, upper / unit))
    failure = RESULTS.where(
        found.linear_solve_stalled, RESULTS.linear_solve_stalled, RESULTS.precision_exhausted
    )
    failure = RESULTS.where(found.steps >= options.max_steps, RESULTS.max_steps_reached, failure)
    if not request.linear:
        faults, converged = _nonlinear_checks(programme, found, answers, lower)
        for fault in faults:
            validity = RESULTS.where(validity == RESULTS.successful, fault, validity)
        # A model function was not evaluated at its caps, so the value that was reached stands in.
        value_at_caps = value / unit if MODEL in request.layout.effects else value_at_caps

    # If the final eigenvalue solve failed, the search's upper bound is reported in its place.
    value = jnp.where(solved, jnp.minimum(value, bounds.value * unit), bounds.value * unit)
    valid = validity == RESULTS.successful
    fallback = jnp.where(validity == RESULTS.target_unreachable, value_at_caps * unit, jnp.nan)
    amounts = jnp.where(valid, bounds.amounts, 0)
    outputs = Outputs(
        amounts=jnp.where(valid, amounts * programme.structure.amount_units, 0),
        spent=jnp.where(valid, programme.spent(amounts) * programme.structure.cost_unit, 0),
        value=jnp.where(valid, value, fallback),
    )
    gap = jnp.where(valid & request.convex, bounds.gap * programme.objective_unit, jnp.inf)
    result = RESULTS.where(valid, RESULTS.where(converged, RESULTS.successful, failure), validity)
    return outputs, gap, result


def _nonlinear_checks(
    programme: Programme, found: SearchResult, answers: list[Answer], eigenvalue_lower: Scalar
) -> tuple[list[RESULTS], Scalar]:
    """Make the final checks of a programme that is not linear.

    Return their results in order of precedence, and whether the programme counts as solved.
    `eigenvalue_lower` is a lower bound on the eigenvalue after spending, in the user's units.
    """
    request, bounds, converged = programme.request, found.bounds, found.converged
    ok = RESULTS.successful
    faults = [RESULTS.where(is_among(one.result, BAD_INPUT), one.result, ok) for one in answers]
    faults.append(ok if found.fault is None else found.fault)
    if request.promised_convex:  # The bounds of a convex programme cannot cross.
        eps = float(jnp.finfo(eigenvalue_lower.dtype).eps)
        noise = TUNING.comparison_roundings * eps * (1 + jnp.abs(bounds.upper))
        faults.append(RESULTS.where(bounds.lower > bounds.upper + noise, RESULTS.not_convex, ok))
    if MODEL in request.layout.effects:
        # The search's bound covers only the blocks that presolve found. An eigenvalue above it
        # shows that the sparsity pattern has changed.
        changed = eigenvalue_lower > bounds.value * programme.eigenvalue_unit
        faults.append(RESULTS.where(changed, RESULTS.pattern_changed, ok))
        unreached = (bounds.upper == jnp.inf) & (not request.layout.by_budget)
        faults.append(RESULTS.where(unreached, RESULTS.target_unreachable, ok))
    elif "vaccination" in request.layout.effects and "recovery" not in request.layout.effects:
        # A perfect vaccine can bring the eigenvalue to zero, but the slope there may be infinite,
        # and the search's optimality conditions then do not apply.
        zero = jnp.stack([one.upper == 0 for one in answers]).all()
        if request.layout.by_budget:
            converged |= zero  # No nonnegative tensor has a lower eigenvalue.
        else:
            # A group that infects itself has to be immune. Any other may be immune needlessly.
            immune = programme.rows(bounds.amounts).log_scale == -jnp.inf
            infects_itself = programme.rows(0 * bounds.amounts).diagonal > 0
            converged &= ~(zero & (immune & programme.structure.coupled & ~infects_itself).any())
    return faults, converged

"""Implicit derivatives of an allocation. Nothing here differentiates through the search.

By the envelope theorem, the derivative of the optimum is that of the Lagrangian at fixed variables,
which needs no linear solve. The variables change so that the Lagrangian's gradient stays zero,
which needs one solve with the KKT matrix.

Each barrier is replaced by a quadratic with the same primal-dual Hessian. That Hessian is huge for
an active inequality, which therefore stays active, and negligible for an inactive one. A weakly
active inequality gives a result between the two one-sided derivatives.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .._eigen import Homotopy, LinearOptions, implicit_value
from .._numerics.types import Scalar
from .._reporting.errors import unless_stalled
from .._reporting.results import BAD_INPUT, is_among
from .._runtime.control import select
from .._runtime.sharding import unchecked
from .._runtime.stages import stage
from .._runtime.tangents import constant, constant_if, tangent_of
from .bounds import fit_to_budget
from .crossover import Optimum, find_optimum
from .curvature import LagrangianDerivatives
from .lagrangian import Variables, barrier_hessian, objective_terms, row_terms
from .layout import MODEL, Amounts
from .newton import NewtonSystem
from .programme import Programme
from .request import Request
from .search import SearchResult
from .solve import AllocationSolution, Outputs
from .tuning import TUNING


@stage
def goal_derivative(request: Request, solution: AllocationSolution) -> Scalar:
    """The derivative of the optimum with respect to the budget or target, in the user's units."""
    programme, found = Programme(request, solution.structure), solution.search
    multiplier = find_optimum(programme, solution).variables.side_multiplier
    unit_ratio = programme.eigenvalue_unit / solution.structure.cost_unit
    if request.layout.by_budget:
        return -multiplier * unit_ratio
    return jnp.where(found.bounds.amounts.any(), -multiplier / unit_ratio, 0)


def _lagrangian(
    request: Request, solution: AllocationSolution, optimum: Optimum, at: Variables
) -> Scalar:
    """The Lagrangian as a function of the request, with each barrier replaced by a quadratic.

    The quadratics' linear terms in the variables are left out. They do not depend on the request,
    so they affect none of the derivatives that are taken.
    """
    programme, point = Programme(request, solution.structure), optimum.point
    caps = jnp.where(jnp.isfinite(programme.effective_cap), programme.effective_cap, 0)
    amounts = jnp.where(programme.free, at.amounts, jnp.where(optimum.at_zero_cap, caps, 0))
    with_fixed = at._replace(amounts=amounts)
    total = row_terms(programme, point, with_fixed, None) + objective_terms(programme, with_fixed)

    change = jax.tree.map(jnp.subtract, at, optimum.variables)
    quadratics = jax.tree.map(
        lambda hessian, v: (hessian * v**2).sum() / 2, barrier_hessian(programme, point), change
    )
    # `cap_change` is zero, but has the derivative of the caps. The last term turns a cap's
    # quadratic in Δu into one in Δu - Δcap, and adds the cap's first-order effect on the optimum.
    cap_change = jnp.where(programme.free, caps - lax.stop_gradient(caps), 0)
    cross_terms = point.multipliers.upper / point.slacks.upper * (cap_change / 2 - change.amounts)
    return total + sum(quadratics) + ((cross_terms - optimum.cap_multipliers) * cap_change).sum()


@eqx.filter_custom_jvp
def _variables(
    request: Request, solution: AllocationSolution, optimum: Optimum, *, throw: bool
) -> Variables:
    """The optimal variables, with their derivative from the implicit function theorem."""
    return optimum.variables


@_variables.def_jvp
@jax.default_matmul_precision("highest")
def _variables_jvp(primals: tuple, tangents: tuple, *, throw: bool) -> tuple[Variables, Variables]:
    request, solution, optimum = primals
    # Calling `_variables` again makes this rule differentiable, for higher derivatives.
    at, fixed = _variables(*primals, throw=throw), Programme(constant(request), solution.structure)

    def gradient(request: Request, flat: Array) -> Array:
        return jax.grad(lambda flat: _lagrangian(request, solution, optimum, unravel(flat)))(flat)

    def solve(_: Any, rhs: Array) -> Array:
        found = solution.search._replace(point=optimum.point)
        step, converged = unchecked(_solve_kkt, fixed, found, unravel(rhs))
        return unless_stalled(ravel_pytree(step)[0], converged, throw)

    flat, unravel = ravel_pytree(at)
    change = tangent_of(lambda request: gradient(request, flat), request, tangents[0])
    hessian = jax.linearize(lambda flat: gradient(request, flat), flat)[1]
    return at, unravel(lax.custom_linear_solve(hessian, -change, solve, symmetric=True))


def _solve_kkt(
    programme: Programme, found: SearchResult, rhs: Variables
) -> tuple[Variables, Array]:
    """Solve with the KKT matrix of the last iterate, and return whether the solve converged."""
    system = NewtonSystem(LagrangianDerivatives(programme, found.point))
    needed = jnp.stack([(leaf != 0).any() for leaf in rhs]).any()
    rtol = float(jnp.finfo(rhs.level.dtype).eps) ** TUNING.derivative_rtol_exponent
    step, _, solved = system.solve(jax.tree.map(jnp.negative, rhs), found.solver, rtol, needed)
    return select(needed, step, rhs), solved | ~needed


def differentiable_outputs(request: Request, solution: AllocationSolution, throw: bool) -> Outputs:
    """The outputs as functions of the request. Invalid input has a derivative of zero."""
    invalid = is_among(solution.result, BAD_INPUT)
    outputs = _outputs(constant_if(invalid, request), solution, invalid, throw=throw)
    return select(invalid, solution.outputs, outputs)


@eqx.filter_custom_jvp
def _outputs(
    request: Request, solution: AllocationSolution, invalid: Array, *, throw: bool
) -> Outputs:
    return solution.outputs


@_outputs.def_jvp
@jax.default_matmul_precision("highest")
def _outputs_jvp(primals: tuple, tangents: tuple, *, throw: bool) -> tuple[Outputs, Outputs]:
    (request, solution, invalid), change = primals, tangents[0]
    fixed = Programme(constant(request), solution.structure)
    optimum = unchecked(find_optimum, fixed, solution)
    at = _variables(request, solution, optimum, throw=throw)
    d_optimum = tangent_of(lambda r: _lagrangian(r, solution, optimum, at), request, change)
    d_optimum *= fixed.objective_unit

    # An amount that was returned at a bound stays at that bound. The exception is a budget of zero,
    # where all the amounts are zero but some rise with the budget.
    best, by_budget = solution.search.bounds.amounts, request.layout.by_budget
    at_cap = optimum.at_zero_cap | (fixed.free & (best >= fixed.effective_cap))
    at_zero = ~fixed.free | ((best == 0) & (not by_budget or fixed.goal > 0))

    def amounts_and_spent(request: Request) -> tuple[Amounts, Scalar]:
        programme = Programme(request, solution.structure)
        amounts = _variables(request, solution, optimum, throw=throw).amounts
        if request.cost_functions or MODEL in request.layout.effects:
            amounts = jnp.where(at_cap, programme.effective_cap, jnp.where(at_zero, 0, amounts))
        else:
            amounts = fit_to_budget(programme, amounts, at_zero, at_cap)
        # A cost's slope may be infinite at zero, which would turn a zero tangent into NaN.
        spent = programme.spent(jnp.where(at_zero & ~at_cap, constant(amounts), amounts))
        return amounts * solution.structure.amount_units, spent * solution.structure.cost_unit

    d_amounts, d_spent = tangent_of(amounts_and_spent, request, change)
    outputs = _outputs(*primals, throw=throw)
    if by_budget:
        return outputs, Outputs(d_amounts, d_spent, d_optimum)

    # If the target is met without spending, the value is the greatest of the scenarios' eigenvalues
    # and has its derivative. Otherwise the value equals the target.
    met_at_zero = ~best.any() & ~invalid
    worst = jnp.stack([one.value for one in solution.answers]).argmax()

    def value(request: Request) -> Scalar:
        model, values = request.model, []
        # With nothing spent, the built-in effects leave their tensors unchanged.
        tensors = getattr(model, "tensors", None) or model.after_spending(fixed.parts(best))
        for tensor, answer in zip(tensors, solution.answers, strict=True):
            # If anything was spent, this derivative is unused, so the dominant block is masked out.
            answer = answer._replace(core=answer.core & met_at_zero)
            options = LinearOptions(Homotopy(), throw)
            values.append(implicit_value(tensor, answer, options=options))
        return jnp.where(met_at_zero, jnp.stack(values)[worst], request.goal)

    d_value = tangent_of(value, request, change)
    return outputs, Outputs(d_amounts, jnp.where(met_at_zero, d_spent, d_optimum), d_value)

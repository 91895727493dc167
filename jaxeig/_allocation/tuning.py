"""The tuning constants of the primal-dual interior-point method.

"The tolerance" is the duality gap at which the search stops, which `Bounds.tolerance` derives from
the user's `rtol`. "The total complementarity" is the sum of slack times multiplier over all the
inequalities, and on the central path each of those products is the barrier parameter μ. Amounts and
eigenvalues are in the scaled units of `Programme`.
"""

from typing import NamedTuple

from .._numerics.types import Scalar


class StepRules(NamedTuple):
    """The limits that the line search puts on a step."""

    # The first trial step is shortened until no slack or multiplier decreases by more than this
    # multiple of its value. Below 1 this is the fraction-to-the-boundary rule. Above 1 a step may
    # cross the boundary.
    max_relative_decrease: Scalar | float
    # A slack and its multiplier are recentred if their product falls below this fraction of its
    # target. This is the parameter γ of the wide neighbourhood of the central path.
    min_centrality: Scalar | float
    # A trial step is rejected if a row's residual, which is a logarithm, differs from its linear
    # prediction by more than this. It also limits the relative errors of the diagonal and the cost.
    max_linearisation_error: Scalar | float


class Tuning(NamedTuple):
    """The constants, grouped by the part of the method that reads them."""

    # Presolve (frame.py)

    # The search never thins a link below exp(this) times the least normal number.
    underflow_log_margin: int = 8
    # The sparsity pattern of a model function is read at this fraction of its typical amounts.
    pattern_probe_fraction: float = 2.0**-10
    # A cost function is checked at this many evenly spaced amounts between zero and the cap.
    cost_check_points: int = 16
    # Without a cap, those amounts extend to this many units.
    cost_check_range: int = 8
    # A cost function is elementwise if a directional derivative agrees with the diagonal of its
    # Jacobian to this relative tolerance.
    cost_elementwise_rtol: float = 1e-3
    # To detect a jump at zero, a cost function is evaluated at these multiples of the least normal
    # number.
    cost_jump_probes: tuple[float, float] = (2.0**4, 2.0**24)
    # It has a jump if its rise at the first probe exceeds this fraction of its rise at the second.
    cost_jump_ratio: float = 0.99

    # The initial point (point.py)

    # The initial amounts cost at most this fraction of the budget, unless the budget is tiny.
    initial_budget_fraction: float = 0.9
    # This keeps the initial point interior. The initial spending is based on at least this fraction
    # of the cheapest default amount, or with cost functions and nothing to spend, of every default
    # amount. The bound λ starts above every row by at least this fraction of the diagonal's size.
    min_initial_fraction: float = 1e-3
    # The initial amounts of a model function are multiplied by this factor repeatedly, as long as
    # that changes the logarithm of some row by `max_initial_log_change` or more.
    initial_shrink_factor: float = 0.25
    # A change this large shows that the rows are at extreme values.
    max_initial_log_change: int = 20
    # The initial amounts are shrunk at most this many times.
    max_initial_shrinks: int = 12

    # The barrier update (search.py)

    # The centring parameter σ, by which μ is multiplied, is 1 minus the last step length, clipped
    # to this range. So μ falls fastest after a full step.
    min_centring: float = 0.1
    max_centring: float = 0.8
    # Once the total complementarity is below this fraction of the tolerance, it is at most halved
    # in each iteration, so that the residuals have time to fall as well.
    final_phase_fraction: float = 0.03
    # The target of the total complementarity is at least the tolerance times eps to this power.
    min_complementarity_exponent: float = 0.5
    # `minimum_budget` solves for a slightly lower target, so that its amounts meet the true one.
    # The difference costs at most this fraction of the tolerance.
    target_margin: float = 1 / 4

    # The Newton system (newton.py, search.py and derivatives.py)

    # This is the relative tolerance of an iterative solve for a search direction. It is loose
    # because the Newton step is itself only an approximation.
    linear_rtol: float = 0.01
    # An iterative solve for a derivative has a relative tolerance of eps to this power.
    derivative_rtol_exponent: float = 0.6
    # The scale of x on each block is arbitrary, so the Hessian in log x is singular. Its diagonal
    # gets a relative shift of this many times `diagonal_shift(dtype)`.
    null_space_shift: int = 4

    # The line search (move.py)

    # A rejected step length is multiplied by this factor.
    backtracking_factor: float = 0.6
    # The line search fails after this many trial steps.
    max_trials: int = 30
    # The linearisation error of the total cost is measured relative to this fraction of that cost.
    cost_error_scale: float = 0.25

    # Stagnation and the restart (search.py)

    # The first attempt takes long steps, which may cross the boundary.
    aggressive_rules: StepRules = StepRules(
        max_relative_decrease=5, min_centrality=0.3, max_linearisation_error=2
    )
    # If that attempt fails, the search restarts once, with steps that stay in the interior.
    conservative_rules: StepRules = StepRules(
        max_relative_decrease=0.99, min_centrality=0.001, max_linearisation_error=1
    )
    # An iteration makes progress if its optimality error is below this fraction of the error at the
    # last iteration that made progress.
    progress_factor: float = 0.9
    # While the regularisation is above `small_regularisation`, a step longer than this fraction of
    # the Newton step also counts as progress.
    progress_step_length: float = 0.1
    # Each attempt fails after this many consecutive iterations without progress. The limits are
    # high because the first iterations gain little if the weights span many orders of magnitude.
    aggressive_stagnation_limit: int = 25
    conservative_stagnation_limit: int = 50

    # Programmes that are not known to be convex (convexity.py)

    # The Hessian's regularisation parameter starts at this value.
    initial_regularisation: float = 1.0
    # The parameter counts as small at this value, which is also the one for the second-order test.
    small_regularisation: float = 1e-4
    # After a good step the parameter is multiplied by this factor. A smaller factor saves no steps,
    # and the search then ends at a worse local minimum more often.
    regularisation_decrease: float = 0.75
    # This factor takes its place once the parameter is small.
    late_regularisation_decrease: float = 0.1
    # After a step that is short or has negative curvature, it is multiplied by this factor.
    regularisation_increase: float = 4.0
    # A step is short if it is at most this fraction of the Newton step.
    short_step_length: float = 0.3
    # An amount's extent is this multiple of the amount, but at least 1 and at most its cap.
    regularisation_range: int = 4
    # Negative curvature below this fraction of the tolerance is ignored, as mostly rounding error.
    negligible_curvature: float = 1e-3

    # The second-order test (second_order.py)

    # The test passes if it finds no negative curvature in this many solves.
    max_second_order_solves: int = 10
    # The step away from a saddle point moves no amount by more than this fraction of its extent.
    escape_fraction: float = 0.1

    # The bounds and the stopping test (bounds.py)

    # Amounts are moved to their bounds if that changes a row by less than this fraction of the
    # permitted increase in the eigenvalue. The effects share the fraction equally.
    snap_fraction: float = 0.7
    # An amount other than recovery is never moved by more than this. With a budget, no amount's
    # move may be worth more than this fraction of the largest expense either.
    max_snap_distance: float = 1e-4
    # The tolerance of `minimum_budget` is relative to at least the cost of changing the target by
    # this fraction of its size.
    target_cost_fraction: float = 0.1
    # Without convexity, the tolerance of `allocate` is relative to an eigenvalue of at least this
    # size, because such a model may bring the eigenvalue to zero.
    min_eigenvalue_size: float = 1e-4

    # The multipliers of the optimum (crossover.py)

    # The sweeps that tighten the rows. Two are needed for each link in a path of vanishing rows.
    tightening_sweeps: int = 8

    # Allowances for rounding error, in units of eps

    # The bounds allow this much for the few operations on each term of a sum.
    term_roundings: int = 8
    # The line search allows this much in a second difference. The lower bound may exceed the upper
    # bound by as much before that refutes `convex=True`.
    comparison_roundings: int = 64
    # The midpoint test of convexity allows this much in the values of a user's function.
    function_roundings: int = 256


TUNING = Tuning()

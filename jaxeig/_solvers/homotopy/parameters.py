"""The tuning constants of the default solver."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class HomotopyParameters:
    """The constants of the tracker and its parts, grouped by the module that reads them.

    The options that a user can set are those of `Homotopy`. Here `eps` is the machine epsilon of
    the tensor's dtype, and a row's tolerance is its entry in `Problem.tolerance`.
    """

    # Comparison of blocks (`criteria.py` and `passes.py`)

    # Two blocks count as tied if their eigenvalues can be made equal by changing each row's
    # quotient by this many tolerances.
    tie_margin: int = 3
    # A block is dropped when its upper bound is below another block's lower bound, after both have
    # been widened by this many tolerances. It exceeds `tie_margin`, so no tied block is dropped.
    drop_margin: int = 8

    # The power iteration that gives the start vector (`start.py` and `passes.py`)

    # Up to this many nodes a Newton step costs only a few sweeps, so slow sweeps are ended early.
    # No graph that small is deep enough to need a new seed, either.
    max_nodes_for_cheap_newton: int = 64
    # The result of the power iteration is accepted only if its rounding error adds at most this
    # fraction of `rtol` to either end of the bracket.
    max_rounding_fraction: float = 0.4
    # Up to this many nodes the power iteration takes about a millisecond even without XLA's
    # optimiser, so an eager solve compiles it without.
    max_nodes_for_unoptimised_start: int = 128

    # The predictor-corrector loop (`tracker.py`)

    # The tracker gives up after this many consecutive linear solves that miss their tolerance. The
    # limit is high because such a solve still reduces the residual.
    max_stalls: int = 200

    # Step control (`step_control.py`)

    # The whole step gets this many times `whole_steps` Newton steps if the graph is deep or the
    # sparse Jacobian is fully factorised. A new seed or Noda's step then does better than the path.
    whole_steps_multiplier: int = 5
    # The first value of t = -log₂(1 - τ) on the path, which is τ = 7/8. Closer to the start than
    # this, Newton's method has little to correct.
    first_t: int = 3
    # The corrector has converged when the residual is at most this multiple of the start tensor's
    # share of a row, plus the tolerance.
    corrector_tolerance: float = 0.3
    # If the corrector took at most this many steps, the prediction was good and t grows by 2t.
    max_corrections_for_long_step: int = 2
    # Otherwise, if it took at most this many, t grows by t / 2. After more it grows by t / 8 + 1.
    max_corrections_for_medium_step: int = 5

    # Newton's step (`newton.py`)

    # A linear solve that may be the last one reduces the residual to the tolerance divided by this.
    final_solve_divisor: int = 4
    # The loosest tolerance of a linear solve. It limits the residual that the solve leaves, both in
    # absolute terms and relative to the residual of H.
    max_linear_residual: float = 0.01
    # The limit on the change of μ = log(λ - max d) in one step. Its exponential, about 1e13, is
    # within the range of float32.
    max_mu_step: float = 30.0
    # The limit on the fraction of λ - max d that the step from Jensen's inequality removes. Without
    # it, that step could remove all of it.
    max_value_decrease: float = 0.99
    # The limit on a step in log x. Newton's method can lower log x by 1 / eps on a weakly coupled
    # set of nodes, but any decrease that goes beyond the vector's true tail serves equally well.
    log_step_limit: float = 1e5
    # That limit is raised to this times the number of nodes, if the product is greater.
    log_step_limit_per_node: float = 16.0
    # A step in log x^{m-1} is also limited to this, which keeps the exponents within int32.
    log_step_cap: int = 2**26

    # Noda's step (`noda.py`)

    # The step lowers λ - max d from its upper bound to no less than this many `eps` times that
    # bound. A smaller result would have no correct digits, because of cancellation.
    noda_min_value_in_eps: int = 64
    # When Newton's method refines a rough result of Noda's step, a residual above this means that
    # the Jacobian was singular on some nodes, and the tracker returns to Noda's step.
    noda_fallback_residual: float = 1e4
    # After this many consecutive steps of one kind, Noda's or Newton's, the other kind is tried.
    # Newton's steps are interrupted in this way only if the Jacobian is fully factorised.
    noda_max_consecutive_steps: int = 20

    # The sweeps for each of `max_steps`, where Newton's method cannot be relied on to take over.
    long_sweeps_per_step: int = 20

    # New start vectors on a deep graph (`seed.py`)

    # The seed decreases by this many powers of two with each link away from the peak.
    seed_bits_per_link: int = 16
    # The least number of iterations between seeds. A seed is centred on the highest peak, and
    # Newton's method needs a few steps to find that.
    seed_min_wait: int = 4
    # A new seed is worth its cost only while the residual exceeds this. Some rows are then wrong by
    # orders of magnitude, as they are while Newton's method is removing the lower peaks.
    seed_min_residual: int = 10


PARAMETERS = HomotopyParameters()

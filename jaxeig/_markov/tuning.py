"""The tuning constants of the solver for large chains."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class ChainTuning:
    """The thresholds of `hitting`, `censoring` and `survivors`.

    A hitting time is the expected number of jumps before a walk reaches a held state.
    """

    shift: float = 1e-14
    """This is added to the diagonal of I - P, so that the matrix is nonsingular even if some well
    has no held state yet."""
    refinement_hitting_time: int = 300
    """Up to this hitting time, a solve has a relative error below 1e-10 without refinement."""
    max_hitting_time: float = 3e7
    """Up to this hitting time, a solve has that accuracy after one step of iterative refinement.
    More states are held until no hitting time is greater."""
    initial_steps: int = 30
    """The first state to be held is the one most visited by walks of this length, one from each
    state."""
    chunk_entries: int = 2**21
    """The entries of the right-hand sides that are solved together, which bounds the memory."""
    min_probability: float = 1e-200
    """A smaller probability may have lost its accuracy to underflow."""
    underflow_margin: float = 1e12
    """A flow counts as accurate if it is this many times as large as what may have underflowed."""

    # The quasi-stationary distribution.

    start_elsewhere: float = 1e-6
    """The start on states where the guess is zero, in case the guess has missed a well."""
    least_component: float = 1e-260
    """Components are kept above this share of the greatest, so that none underflows."""
    sweeps_per_round: int = 6
    """The plain products with G between two runs of ARPACK."""
    max_rounds: int = 30
    """The limit on those runs."""
    quotient_tolerance: float = 1e-11
    """The iteration ends when the states' rates of decay agree to this share."""
    agreement: float = 1e-7
    """The distribution counts as unique if two starts give results that agree to this share."""
    derivative_tolerance: float = 1e-12
    """The relative residual of the linear system for its derivative."""
    max_products: int = 2000
    """The budget of products with G for that system."""


TUNING = ChainTuning()

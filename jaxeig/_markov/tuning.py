"""The tuning constants of the solver for large chains."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class ChainTuning:
    """The thresholds of `absorbing` and `censoring`.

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


TUNING = ChainTuning()

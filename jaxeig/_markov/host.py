"""The host callbacks for a large chain, which they take as flat `Moves` of NumPy arrays."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._linear.host.tuning import TUNING as HOST_TUNING
from .._numerics.links import Links
from .._numerics.searches import components, first_fed
from .._reporting.results import RESULTS
from .censoring import Chain, OutOfRange
from .hitting import Stalled
from .tuning import TUNING


class NotConverged(ArithmeticError):
    """An iteration for an eigenvector has reached its limit."""


_RESULTS = {
    OutOfRange: RESULTS.rates_out_of_range,
    OverflowError: RESULTS.rates_out_of_range,
    Stalled: RESULTS.linear_solve_stalled,
    MemoryError: RESULTS.linear_solve_stalled,
    NotConverged: RESULTS.close_rates,
}
FAILURES = tuple(_RESULTS)


def result_of(error: Exception) -> RESULTS:
    """NumPy raises a subclass of `MemoryError`, so the type cannot simply be looked up."""
    return next(result for kind, result in _RESULTS.items() if isinstance(error, kind))


def closed_classes(moves: Any, n: int) -> np.ndarray:
    """For each state, the first state of its closed class, or -1 if it is transient."""
    positive = moves.rates >= np.finfo(moves.rates.dtype).tiny  # XLA treats less as zero
    sources, targets = moves.sources[positive], moves.targets[positive]
    labels = components(Links(sources, targets[None]), n)
    is_open = np.zeros(n, bool)
    is_open[labels.take(sources[labels.take(sources) != labels.take(targets)])] = True
    return np.where(is_open.take(labels), -1, labels)


def solve(moves: Any, n: int) -> tuple[np.ndarray, RESULTS]:
    """The stationary distribution and the status. Transient states get exactly 0."""
    classes, distribution = closed_classes(moves, n), np.zeros(n)
    recurrent = classes == classes.max()
    if (classes[~recurrent] >= 0).any():
        return distribution, RESULTS.several_closed_classes
    try:
        distribution[recurrent] = (
            chain_on(moves, recurrent).distribution() if recurrent.sum() > 1 else 1
        )
    except FAILURES as error:
        return distribution, result_of(error)
    return distribution, RESULTS.successful


def accumulated(moves: Any, rewards: np.ndarray) -> tuple[np.ndarray, RESULTS]:
    """`Chain.accumulated` for each row of the rewards, and the status."""
    try:
        chain = chain_on(moves, np.ones(rewards.shape[1], bool))
        totals = np.stack([chain.accumulated(row) for row in rewards.astype(float)]).clip(0)
        # A probability that has underflowed counts once for each jump, and a walk may take so many
        # that this matters. It cannot matter for a total of 0 that no walk adds to.
        jumps = chain.most_jumps()
        least = jumps * HOST_TUNING.negligible * TUNING.underflow_margin
        if least > TUNING.min_probability:
            links = Links(moves.sources, np.where(moves.rates > 0, moves.targets, -1)[None])  # pyright: ignore[reportArgumentType]
            for row, total in zip(rewards, totals, strict=True):
                if (total[first_fed(links, row > 0) < len(row)] < least).any():
                    raise OutOfRange
    except FAILURES as error:
        return rewards, result_of(error)
    return totals, RESULTS.successful


def response(moves: Any, vector: np.ndarray, n: int, transpose: bool) -> tuple[np.ndarray, bool]:
    """`Chain.response` or its transpose, applied to `vector`, and whether it succeeded.

    The response maps a flow for each move to a change of weight for each state.
    """
    classes, output = closed_classes(moves, n), np.zeros(len(moves.rates) if transpose else n)
    # Raising a rate that is zero can send probability to a transient state. So include every state
    # that the closed class reaches along the listed moves, whatever their rates.
    reached = first_fed(Links(moves.targets, moves.sources[None]), classes >= 0) < n
    inside, positions = reached.take(moves.sources), reached.cumsum() - 1
    ends = positions.take(moves.sources[inside]), positions.take(moves.targets[inside])
    if reached.sum() > 1 and vector.any():
        try:
            chain = chain_on(moves, reached)
            if transpose:
                output[inside] = chain.response_transposed(*ends, vector[reached].astype(float))
            else:
                output[reached] = chain.response(*ends, vector[inside].astype(float))
        except FAILURES:
            return output, False
    return output, True


def chain_on(moves: Any, states: np.ndarray) -> Chain:
    """The chain restricted to these states. No move with a positive rate may leave them."""
    positive = states.take(moves.sources) & (moves.rates >= np.finfo(moves.rates.dtype).tiny)
    positions, n = states.cumsum(dtype=np.int32) - 1, states.sum()
    ends = positions.take(moves.sources[positive]), positions.take(moves.targets[positive])
    return Chain(csr_array((moves.rates[positive].astype(float), ends), (n, n)))

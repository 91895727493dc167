"""The host callbacks for a large chain, which they take as flat `Moves` of NumPy arrays."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._numerics.links import Links
from .._numerics.searches import components, first_fed
from .._reporting.results import RESULTS
from .absorbing import Stalled
from .censoring import Chain, OutOfRange

_FAILURES = {
    OutOfRange: RESULTS.rates_out_of_range,
    OverflowError: RESULTS.rates_out_of_range,
    Stalled: RESULTS.linear_solve_stalled,
    MemoryError: RESULTS.linear_solve_stalled,
}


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
            _chain(moves, recurrent).distribution() if recurrent.sum() > 1 else 1
        )
    except tuple(_FAILURES) as error:
        # NumPy raises a subclass of `MemoryError`, so the type cannot simply be looked up.
        return distribution, next(r for kind, r in _FAILURES.items() if isinstance(error, kind))
    return distribution, RESULTS.successful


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
            chain = _chain(moves, reached)
            if transpose:
                output[inside] = chain.response_transposed(*ends, vector[reached].astype(float))
            else:
                output[reached] = chain.response(*ends, vector[inside].astype(float))
        except tuple(_FAILURES):
            return output, False
    return output, True


def _chain(moves: Any, states: np.ndarray) -> Chain:
    """The chain restricted to these states. No move with a positive rate may leave them."""
    positive = states.take(moves.sources) & (moves.rates >= np.finfo(moves.rates.dtype).tiny)
    positions, n = states.cumsum(dtype=np.int32) - 1, states.sum()
    ends = positions.take(moves.sources[positive]), positions.take(moves.targets[positive])
    return Chain(csr_array((moves.rates[positive].astype(float), ends), (n, n)))

"""Checking the sums of a chain's rows and columns for common mistakes."""

from typing import Any

import numpy as np

from .._reporting.warnings import warn
from .moves import Moves

_PRINTED_ERROR = 1e-6  # the relative error of a number that has been stored as text or as float32
_ROUNDED_ERROR = 0.01  # the relative error of a table that was rounded to two or three decimals


def check_sums(moves: Moves, labels: Any, exempt: Any, throw: bool) -> None:
    """Raise or warn if the chain looks transposed, and warn if it loses or gains probability.

    The rows of a generator sum to 0, and those of a stochastic matrix to 1. A matrix with a zero
    diagonal may be a bare list of rates, whose rows can have any sums. The values must be concrete.
    The rows of the states in the mask `exempt` are not judged.
    """
    sources, targets, rates = moves.in_numpy()
    n, error = len(labels), _PRINTED_ERROR + 16 * np.finfo(rates.dtype).eps

    def sums_and_mismatches(states: np.ndarray, error: float) -> tuple[np.ndarray, np.ndarray]:
        """The sums by state, and where they differ from 0 or from 1, whichever fits more states."""
        sums, sizes = (np.bincount(states, terms, n) for terms in (rates, np.abs(rates)))
        judged = ~np.asarray(exempt) if states is sources else True
        wrong = [judged & ~(np.abs(sums - total) <= error * sizes) for total in (0, 1)]
        return sums, min(wrong, key=np.sum)

    with np.errstate(all="ignore"):
        sums, wrong = sums_and_mismatches(sources, error)
        has_diagonal = rates[(sources == targets) & ~np.broadcast_to(exempt, n)[sources]].any()
        # The chain looks transposed if, at some tolerance, its columns fit and its rows do not.
        transposed = any(
            sums_and_mismatches(sources, slack)[1].any()
            and not sums_and_mismatches(targets, slack)[1].any()
            for slack in ((error, _ROUNDED_ERROR) if has_diagonal else (error,))
        )
    if transposed:
        message = (
            "The chain looks transposed: its columns sum to 0 or 1, and its rows do not. Entry "
            "[i, j] must be the rate or the probability of moving from i to j, so transpose it."
        )
        # A bare list of rates can have such columns by chance, so it gets only a warning.
        if throw and has_diagonal:
            raise ValueError(message)
        warn(message)
    elif wrong.any() and has_diagonal:
        warn(
            f"The chain loses or gains probability: the row of state {labels[wrong.argmax()]!r} "
            f"sums to {sums[wrong.argmax()]:.8g}, but all rows should sum to 0 or all to 1. The "
            "diagonal is ignored, and the other entries are taken as they stand. If they are "
            "counts or percentages, or were rounded, divide each row by its sum. If the loss is "
            "meant, add an absorbing state for it to go to."
        )

"""The quasi-stationary distribution of a large chain, by iterating with G on the host.

The chain is that of `stopped.py`, and vectors are over all its states but the end.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._linear.host.arnoldi import improved
from .._linear.host.solves import gcrot
from .._numerics.links import Links
from .._numerics.searches import first_fed
from .._reporting.results import RESULTS
from .host import FAILURES, NotConverged, chain_on, result_of
from .tuning import TUNING

Map = Callable[[np.ndarray], np.ndarray]


def _products(moves: Any, living: np.ndarray) -> tuple[Map, Map]:
    """The products v G and G v, on the living states."""
    chain = chain_on(moves, np.ones(len(living) + 1, bool))

    def restricted(product: Map) -> Map:
        return lambda v: product(np.append(v * living, 0))[:-1] * living

    return restricted(chain.occupation), restricted(chain.accumulated)


def iterate(moves: Any, living: np.ndarray, guess: np.ndarray) -> tuple:
    """Return the distribution, the rate, the status, and whether another start gave the same."""
    start = np.where(guess > 0, guess.astype(float), TUNING.start_elsewhere) * living
    positive = moves.rates >= np.finfo(moves.rates.dtype).tiny
    links = Links(moves.targets, np.where(positive, moves.sources, -1)[None])  # pyright: ignore[reportArgumentType]
    try:
        onward, _ = _products(moves, living)
        first, growth = _converge(onward, links, start)
        # Each well gets another share of this start, which it keeps only if the wells are tied.
        noise = np.random.default_rng(0).uniform(1, 2, len(start))
        second, _ = _converge(onward, links, (first + TUNING.start_elsewhere * start) * noise)
    except FAILURES as error:
        return guess, 0.0, result_of(error), True
    unique = np.allclose(first, second, TUNING.agreement, TUNING.min_probability)
    result = (
        RESULTS.successful if growth < 1 / TUNING.min_probability else RESULTS.rates_out_of_range
    )
    return first, 1 / growth, result, unique


def _converge(onward: Map, links: Links, vector: np.ndarray) -> tuple[np.ndarray, float]:
    """The dominant left vector of G, and its eigenvalue.

    The greatest quotient is an upper bound on the eigenvalue. The support is all that a walk can
    reach from the states with that quotient, and the least quotient there is a lower bound.
    """
    living, floor, last = vector > 0, TUNING.least_component, vector
    for _ in range(TUNING.max_rounds):
        for _ in range(TUNING.sweeps_per_round):
            vector = np.maximum(vector / vector.max(), floor) * living
            last, vector = vector, onward(vector)
        counted = last > TUNING.min_probability
        quotients = np.where(counted, vector / last, 0)
        if not np.isfinite(quotients).all():
            raise OverflowError
        agreeing = quotients >= quotients.max() * (1 - TUNING.quotient_tolerance)
        support = (first_fed(links, np.append(agreeing, False)) <= len(living))[:-1] & living
        if agreeing[support & counted].all():
            vector = vector * support
            return vector / vector.sum(), vector.sum() / last[support].sum()
        vector, growth = np.maximum(vector / vector.max(), floor), quotients.max()
        better = improved(
            lambda v, growth=growth: onward(v) / growth, vector, TUNING.quotient_tolerance
        )
        vector = vector if better is None else better
    raise NotConverged


def solve_deflated(
    moves: Any,
    living: np.ndarray,
    distribution: np.ndarray,
    rate: np.ndarray,
    scale: np.ndarray,
    rhs: np.ndarray,
    transpose: bool,
) -> tuple[np.ndarray, bool]:
    """Solve the scaled system for the derivative of the distribution, and say if that converged."""
    if not rhs.any():
        return rhs, True

    def product(u: np.ndarray) -> np.ndarray:
        if transpose:
            return u - scale * backward(rate * (u / scale - distribution @ (u / scale)))
        moved = onward(rate * (scale * u))
        return u - (moved - distribution * moved.sum()) / scale

    try:
        onward, backward = _products(moves, living)
        return gcrot(
            product, np.copy, rhs.astype(float), TUNING.derivative_tolerance, TUNING.max_products
        )
    except FAILURES:
        return rhs, False

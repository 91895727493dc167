"""Absorption, quasi-stationary distributions and resolvents of hard small problems, in mpmath.

Some problems are padded with idle states, so that they take the path of a large one on the host.
"""

import warnings

import mpmath
import numpy as np
import scipy.sparse
from support import exact

import jaxeig

from .vectors import random_chain, run

COUNT = 2400  # problems for each function and dtype
SIZES = [(3, 3), (7, 7), (12, 12), (7, 1100)]  # the states, without and with the padding
# The greatest relative error of a component that the manual allows, for the functions in JUDGES.
ACCURACY = {np.float64: (1e-10, 1e-7, 1e-7), np.float32: (1e-5, 1e-3, 1e-2)}


def is_close(found, truth, dtype, accuracy):
    """Components near the end of the range are judged by their absolute error."""
    least = 1e-200 if dtype == np.float64 else 1e-31
    pairs = zip(np.ravel(found).tolist(), np.ravel(truth), strict=True)
    return all(
        a == b if b == mpmath.inf else abs(a - b) <= accuracy * max(b, least) for a, b in pairs
    )


def padded(matrix, size):
    """A sparse matrix stores its whole block, so that one program serves all the problems."""
    if (n := len(matrix)) == size:
        return matrix
    return scipy.sparse.coo_array((matrix.ravel(), np.indices((n, n)).reshape(2, -1)), (size,) * 2)


def judge_absorption(rng, n, size, dtype):
    generator, (first, second) = random_chain(rng, n, dtype), rng.permutation(n)[:2]
    chances, times = exact.absorption(generator, [[first], [second]])
    targets = {"first": [first, *range(n, size)], "second": [second]}
    found = jaxeig.absorption(padded(generator, size), targets, throw=False)
    if found.result != jaxeig.RESULTS.successful:
        return "reported"
    both = np.c_[found.probabilities[:n], found.time[:n]], np.c_[chances, times]
    return "right" if is_close(*both, dtype, ACCURACY[dtype][0]) else "wrong"


def judge_survivors(rng, n, size, dtype):
    generator, target = random_chain(rng, n, dtype), rng.integers(n)
    distribution, rate = exact.quasi_stationary(generator, [target])
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        targets = [target, *range(n, size)]
        found = jaxeig.quasi_stationary(padded(generator, size), targets, throw=False)
    if notes or found.result != jaxeig.RESULTS.successful:
        return "no answer" if distribution is None else "reported"
    if distribution is None:
        return "wrong"
    both = np.append(found.distribution[:n], found.rate), np.append(distribution, rate)
    return "right" if is_close(*both, dtype, ACCURACY[dtype][1]) else "wrong"


def judge_resolvent(rng, n, size, dtype):
    """The shift is on either side of the eigenvalue, and may be very near to it."""
    matrix = random_chain(rng, n, dtype)
    matrix[np.diag_indices(n)] *= rng.choice([0, -rng.random(), rng.random()])
    value = float(jaxeig.dominant_eigenpair(matrix.astype(float), throw=False).value)
    margin = rng.choice([-1, 1, 1, 1, 1]) * 10 ** rng.uniform(np.log10(np.finfo(dtype).eps), 1)
    # The padding has the eigenvalue 0.
    shift = dtype(max(np.nan_to_num(value + margin * abs(value)), 1e-30))
    b = (10 ** (-rng.choice([0, 30]) * rng.random(n)) * (rng.random(n) < 0.7)).astype(dtype)
    truth = exact.resolvent(matrix, b, shift)
    found = jaxeig.resolvent(padded(matrix, size), np.pad(b, (0, size - n)), shift, throw=False)
    if np.isnan(found).all():
        return "no answer" if truth is None else "reported"
    right = truth is not None and is_close(found[:n], truth, dtype, ACCURACY[dtype][2])
    return "right" if right else "wrong"


JUDGES = {
    "`absorption`": judge_absorption,
    "`quasi_stationary`": judge_survivors,
    "`resolvent`": judge_resolvent,
}


def run_judge(dtype, name, sizes, count, seed):
    for k in range(count):
        verdict = JUDGES[name](np.random.default_rng([seed, *sizes, k]), *sizes, dtype)
        yield name, verdict, f"{sizes} number {k}"


def jobs(share, seed):
    return [
        (run, run_judge, dtype, name, sizes, round(COUNT * share / len(SIZES)), seed)
        for name in JUDGES
        for dtype in ACCURACY
        for sizes in SIZES
    ]

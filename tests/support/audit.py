"""Check a large sparse answer and its gradient in extended precision, without jaxeig's arithmetic.

SciPy finds the blocks. Collatz–Wielandt bounds hold at any positive vector, so the vectors at
which they are taken may come from anywhere. The gradient is checked against the equations that
define it: its products with the entries are a flow that balances at every node.
"""

import itertools

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

LONG = np.longdouble
_SLACK = 256 * np.finfo(LONG).eps


def _add(rows, terms, n):
    sums = np.zeros(n, LONG)
    np.add.at(sums, rows, terms)
    return sums


def blocks(indices, n):
    """Each node's irreducible block, and the entries that lie within one."""
    inside = np.ones(len(indices), bool)
    while True:
        rows, columns = np.repeat(indices[inside, 0], indices.shape[1] - 1), indices[inside, 1:]
        links = csr_array((np.ones(len(rows)), (rows, columns.ravel())), (n, n))
        labels = connected_components(links, connection="strong")[1]
        still = inside & (labels[indices] == labels[indices[:, :1]]).all(axis=1)
        if (still == inside).all():
            return labels, inside
        inside = still


def _terms(indices, values, mantissa, exponent):
    """Each entry's term over its row's x^{m-1}, at x = mantissa * 2**exponent."""
    factors = (mantissa[indices[:, 1:]].astype(LONG) / mantissa[indices[:, :1]]).prod(axis=1)
    powers = (exponent[indices[:, 1:]] - exponent[indices[:, :1]]).sum(axis=1)
    return np.ldexp(values * factors, powers.clip(-20_000, 20_000))


def _with_sweeps(hints, indices, values, diagonal, value):
    """Each hint, and then the same after a few steps of power iteration in extended precision.

    Rounding a vector to its dtype can widen its bounds beyond a bracket that is true.
    """
    shift = 2 * (abs(value) + np.abs(diagonal).max())
    for mantissa, exponent in hints:
        mantissa = np.where(mantissa > 0, mantissa, 1).astype(LONG)
        yield mantissa, exponent
        for _ in range(10):
            ratios = _add(indices[:, 0], _terms(indices, values, mantissa, exponent), len(diagonal))
            growth = (ratios + diagonal + shift) / (value + shift)
            mantissa = mantissa * growth ** (1 / (indices.shape[1] - 1))
        yield mantissa, exponent


def check(network, pair, gradient, hints, rtol):
    """Return "right", "failed", "undecided" or a fault, as `reference.check` does.

    `hints` yields vectors as (mantissa, exponent), and is read only as far as needed.
    """
    indices, values, n = network
    loops = (indices == indices[:, :1]).all(axis=1)
    diagonal = _add(indices[loops, 0], values[loops], n)
    coupled = ~loops & (values > 0)
    entries = indices[coupled], values[coupled].astype(LONG)
    value, lower, upper = (LONG(number) for number in (pair.value, pair.lower, pair.upper))

    labels, inside = blocks(entries[0], n)
    within = entries[0][inside], entries[1][inside]
    low, high = np.full((2, labels.max() + 1), [[-np.inf], [np.inf]], LONG)
    ones = np.frexp(np.ones(n))
    # A matrix has the eigenvalue of its transpose, so a generator's column sums bound it tightly.
    sides = [within[0], within[0][:, ::-1]] if indices.shape[1] == 2 else [within[0]]
    hints = _with_sweeps(hints, *within, diagonal, value)
    trials = itertools.chain([(side, ones) for side in sides], ((within[0], x) for x in hints))
    for side, (mantissa, exponent) in trials:
        terms = _terms(side, within[1], np.where(mantissa > 0, mantissa, 1), exponent)
        ratios = _add(side[:, 0], terms, n)
        error = _SLACK * (ratios + np.abs(diagonal) * (ratios > 0))
        least, greatest = np.full((2, len(low)), [[np.inf], [-np.inf]], LONG)
        np.minimum.at(least, labels, diagonal + ratios - error)
        np.maximum.at(greatest, labels, diagonal + ratios + error)
        low, high = np.fmax(low, least), np.fmin(high, greatest)
        if low.max() > upper or high.max() < lower:
            return "wrong: the eigenvalue is outside the bracket"
        if proved := lower <= low.max() and high.max() <= upper:
            break
    if not pair.successful:
        return "failed"
    if not (
        lower <= value <= upper and upper - lower <= rtol * max(abs(value), abs(diagonal).max())
    ):
        return "wrong: the bracket is wide or leaves out the value"

    by_diagonal = np.full(n, np.nan, LONG)
    by_diagonal[indices[loops, 0]] = gradient[loops]
    fault = _vector_fault(*entries, diagonal, value, pair.vector, rtol) or _gradient_fault(
        *entries, gradient[coupled], by_diagonal, pair.vector, rtol
    )
    return f"wrong: {fault}" if fault else "right" if proved else "undecided"


def _vector_fault(indices, values, diagonal, value, vector, rtol):
    x, degree = vector.astype(LONG), indices.shape[1] - 1
    if not ((x >= 0).all() and abs(np.sqrt(x @ x) - 1) <= rtol):
        return "the vector is not nonnegative with unit norm"
    # A component below the dtype's range comes back as zero, so each row is tried both ways.
    tiny = np.finfo(vector.dtype).tiny
    rows = [
        _add(indices[:, 0], values * y[indices[:, 1:]].prod(axis=1), len(x))
        for y in (x, x + 4 * tiny)
    ]
    excess, slack = value - diagonal, 2 * rtol * (abs(value) + abs(diagonal).max())
    if not (rows[0] <= (excess + slack) * (x + 4 * tiny) ** degree).all():
        return "a row of the vector is too large"
    return None if (rows[1] >= (excess - slack) * x**degree).all() else "a row is too small"


def _gradient_fault(indices, values, gradient, by_diagonal, vector, rtol):
    """The derivative in entry (i, j, ...) is that in diagonal entry i times x_j ... / x_i^{m-1}."""
    if np.isnan(gradient).any() or not abs(by_diagonal.sum() - 1) <= rtol:
        return "the gradient has a NaN, or its diagonal does not sum to 1"
    n, rows, degree = len(vector), indices[:, 0], indices.shape[1] - 1
    info, x, rtol = np.finfo(vector.dtype), vector.astype(LONG), max(rtol, 1e-8)
    seen = (x[indices] > info.tiny).all(axis=1)
    expected = by_diagonal[rows] * (x[indices[:, 1:]] / x[indices[:, :1]]).prod(axis=1)
    flow = values * gradient
    # Flows this far below the greatest are made of products that leave the dtype's range.
    floor = flow.max(initial=0) * info.tiny**0.5
    if not (np.abs(flow - values * expected) <= rtol * flow + floor)[seen].all():
        return "the gradient is not of rank one"
    leaving = _add(rows, flow, n)
    arriving = _add(indices[:, 1:].ravel(), np.repeat(flow / degree, degree), n)
    balanced = np.abs(leaving - arriving) <= rtol * leaving + floor
    return None if balanced.all() else "the gradient's flow does not balance"

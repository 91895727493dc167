"""Check every entry of a dense gradient, zero entries of the tensor included, without jaxeig.

The gradient is w ⊗ x ⊗ ... ⊗ x, where w is the left null vector of the Jacobian. So w is read off
the entries at x's peak, and checked in extended precision against the equation of every column.
"""

import functools

import numpy as np

from support.reference import LONG, enclosures, irreducible_blocks, restrict


def _has_rival(indices, values, diagonal, x, level):
    """Whether a block on which x is zero has an eigenvalue that reaches this level."""
    for nodes in irreducible_blocks(indices, values, len(x)):
        if not x[nodes].any():
            block = restrict(indices, values, nodes, len(x))
            for low, high in enclosures(*block, diagonal[nodes], x[nodes]):
                if low >= level or high < level:
                    break
            if high >= level:
                return True
    return False


def _underflowed(indices, x):
    """The components that are 0 although they depend on positive ones."""
    positive = x > 0
    while not positive[rows := indices[positive[indices[:, 1:]].all(axis=1), 0]].all():
        positive[rows] = True
    return positive & (x == 0)


def fault(tensor, value, vector, gradient, rtol, stored=True):
    """What is wrong with the gradient, or None. An operator's tensor is not `stored`."""
    n, degree, info = len(tensor), tensor.ndim - 1, np.finfo(tensor.dtype)
    on_diagonal = (np.arange(n),) * tensor.ndim
    if np.isnan(gradient).any() or not abs(gradient[on_diagonal].sum() - 1) <= rtol:
        return "the gradient has a NaN, or its diagonal does not sum to 1"
    x, gradient = vector.astype(LONG) / vector.max(), gradient.astype(LONG)
    w = gradient[(slice(None), *[x.argmax()] * degree)]
    # Numbers near either end of the dtype's range, and those formed from them, are not judged.
    least, most, rtol = LONG(info.tiny) * 2**20, LONG(info.max) / 2**20, max(rtol, 1e-9)

    expected = functools.reduce(np.multiply.outer, [w] + [x] * degree)
    seen = functools.reduce(np.multiply.outer, [(w > least) & (w < most)] + [x > least] * degree)
    if not (np.abs(gradient - expected) <= rtol * expected + least)[seen].all():
        return "the gradient is not of rank one"

    indices = np.argwhere(tensor)
    indices = indices[(indices != indices[:, :1]).any(axis=1)]
    values, diagonal = tensor[tuple(indices.T)].astype(LONG), tensor[on_diagonal].astype(LONG)
    excess, scale = LONG(value) - diagonal, abs(LONG(value)) + np.abs(diagonal).max()
    # Except in a stored matrix, a row whose share of the diagonal's gradient is out of range is 0.
    weights = x ** (degree - 1)
    doubt = least / np.where((x > 0) & (degree > 1 or not stored), x**degree, 1)
    if not stored:
        doubt[_underflowed(indices, x)] = most
    inflow, missing = np.zeros((2, n), LONG)
    for place in range(1, degree + 1):
        slopes = values * np.delete(x[indices], [0, place], axis=1).prod(axis=1) / degree
        np.add.at(inflow, indices[:, place], slopes * w[indices[:, 0]])
        np.add.at(missing, indices[:, place], slopes * doubt[indices[:, 0]])
    slack = rtol * (inflow + scale * weights * w) + missing + scale * weights * doubt
    wrong = ~(np.abs(inflow - excess * weights * w) <= slack) & (w < most)
    wrong[indices[w[indices[:, 0]] >= most, 1:].ravel()] = False
    if degree > 1:  # where x is zero the gradient is zero by convention
        wrong &= x > least
        wrong[indices[((x[indices] > 0) & (x[indices] <= least)).any(axis=1), 1:].ravel()] = False
    elif (wrong & (x == 0)).any() and _has_rival(
        indices, values, diagonal, x, value - rtol * scale
    ):
        wrong &= x > 0  # at a tie it is the gradient of the chosen block
    return "the gradient's left vector fails in a column" if wrong.any() else None

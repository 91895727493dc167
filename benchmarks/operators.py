"""The gradient of an operator that is given as a function, beside ARPACK on both sides."""

import jax
import numpy as np
from scipy.sparse.linalg import LinearOperator, eigs
from support import operators

import jaxeig

from .measure import comparison, in_new_process, peak_gigabytes, seconds, timings

CASES = {
    "discount, 15,625 states": (operators.discount, 25, 0.9),
    "discount, 15,625 persistent states": (operators.discount, 25, 0.99),
    "projection, 2,000 states": (operators.projection, 2000),
    "discount, 125,000 states": (operators.discount, 50, 0.9),
    "discount, 1,000,000 states": (operators.discount, 100, 0.9),
}


def by_arpack(function, factors):
    """A call that gives the eigenvalue, and its gradient in the factors of the rows."""
    shape, n = factors.shape, factors.size
    right = jax.jit(lambda x: function(x.reshape(shape)).ravel())
    left = jax.jit(lambda w: jax.vjp(right, w)[1](w)[0])

    def dominant(product):
        matrix = LinearOperator((n, n), lambda x: np.asarray(product(x)), dtype=float)
        (value,), vector = eigs(matrix, 1, which="LR", v0=np.ones(n), tol=1e-12)
        return value.real, np.abs(vector).reshape(shape)

    def solve():
        (value, x), (_, w) = dominant(right), dominant(left)
        return value, value * w * x / np.vdot(w, x) / factors

    return solve


def row(problem):
    make, *arguments = CASES[problem]
    factors, family = make(*arguments)

    @jax.jit
    @jax.value_and_grad
    def solve(factors):
        return jaxeig.dominant_eigenvalue(jaxeig.Operator(family(factors), factors))

    seconds(lambda: solve(factors))
    peak = peak_gigabytes()
    ours, theirs = timings(lambda: solve(factors), by_arpack(family(factors), factors))
    for found, expected in zip(ours.output, theirs.output, strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7 * np.max(expected))
    return comparison(problem, "ARPACK", ours, theirs) | {"peak memory": f"{peak:.1f} GB"}


def tables():
    return {"operators": [in_new_process(row, problem) for problem in CASES]}

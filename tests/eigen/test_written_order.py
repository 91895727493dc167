"""Brackets hold although XLA reorders floating-point operations."""

import math

import jax
import numpy as np
import pytest
from helpers import slow

import jaxeig

LARGE = np.array([[1e9, 1], [1, 1e9]])


def shifted_twice(matrix):
    return jaxeig.add_diagonal(jaxeig.add_diagonal(matrix, -1e9), 0.1)


def scaled_twice(matrix):
    return jaxeig.scale_rows(jaxeig.scale_rows(matrix, 1e-160), 1e-160)


def many_loops(values):
    """Added to a shift of 1 one at a time, each of these tiny entries would be lost."""
    return jaxeig.add_diagonal(jaxeig.SparseTensor(np.zeros((len(values), 2), int), values, 1), 1.0)


@pytest.mark.path
@pytest.mark.parametrize(
    ("build", "array", "truth"),
    [
        (shifted_twice, LARGE, 1.1),
        (lambda a: jaxeig.add_diagonal(a - 1e9 * np.eye(2), 0.1), LARGE, 1.1),
        (scaled_twice, np.diag([2e300, 1e300]), 2e300 * 1e-160 * 1e-160),
        (many_loops, np.full(1000, 1e-16), math.fsum([1] + [1e-16] * 1000)),
    ],
)
def test_the_bracket_holds_under_jit(build, array, truth):
    solver = jaxeig.PowerIteration()  # it has the same bracket, and compiles faster
    pair = jax.jit(lambda a: jaxeig.dominant_eigenpair(build(a), solver, throw=False))(array)
    assert pair.lower <= truth <= pair.upper
    np.testing.assert_allclose(pair.upper, truth, rtol=1e-13)


def number(matrix):
    return jaxeig.reproduction_number(np.eye(2), jaxeig.add_diagonal(shifted_twice(matrix), -3.1))


@pytest.mark.parametrize(
    ("call", "truth"),
    [
        (lambda a: jaxeig.contract(shifted_twice(a), np.ones(2))[0], 1.1),
        slow(lambda a: jaxeig.dominant_eigenvalue(shifted_twice(a)), 1.1),
        slow(lambda a: number(a).value, 0.5),
        slow(lambda a: jaxeig.allocate(shifted_twice(a), 0.0).value, 1.1),
    ],
)
def test_other_functions_keep_the_written_order(call, truth):
    np.testing.assert_allclose(jax.jit(call)(LARGE), truth, rtol=1e-11)

"""The resolvent, against closed forms, mpmath and NumPy."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import slow, sparse_of
from stress import absorbing

import jaxeig
from jaxeig import Operator, resolvent

SHARES = np.random.default_rng(0).random((5, 5)) / 6


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("sizes", [(7, 7), slow((7, 140))])
def test_hard_small_systems_match_mpmath(sizes, dtype):
    verdicts = [
        absorbing.judge_resolvent(np.random.default_rng([0, 7, 7, seed]), *sizes, dtype)
        for seed in range(40)
    ]
    assert "wrong" not in verdicts and verdicts.count("right") > 12


@pytest.mark.parametrize(
    "form", [lambda a: a, slow(lambda a: Operator(lambda x: a @ x, np.ones(5)))]
)
def test_derivatives_in_every_argument(form):
    def derivatives(solve):
        def output(a, b, shift):
            return solve(a, b, shift) @ np.arange(5.0)

        point = SHARES, np.array([1, -2, 0, 3, 1.0]), 0.9
        return jax.jit(lambda: jax.jvp(jax.value_and_grad(output, (0, 1, 2)), point, point))()

    found = derivatives(lambda a, b, shift: resolvent(form(a), b, shift))
    truth = derivatives(lambda a, b, shift: jnp.linalg.solve(shift * jnp.eye(5) - a, b))
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, 1e-10, 1e-12), found, truth)


@pytest.mark.parametrize("as_operator", [False, True])
@pytest.mark.slow
def test_a_long_tail_and_its_gradient(as_operator):
    n, steps = 600, np.arange(600)

    def solve(weight):
        links = jaxeig.SparseTensor(np.c_[steps[1:], steps[:-1]], jnp.full(n - 1, weight), n)
        operator = Operator(lambda x: weight * jnp.append(0, x[:-1]), np.ones(n))
        return resolvent(operator if as_operator else links, np.eye(n)[0])

    np.testing.assert_allclose(solve(0.5), 0.5**steps, 1e-10)
    np.testing.assert_allclose(jax.grad(lambda w: jnp.log(solve(w)[-1]))(0.5), 2 * (n - 1), 1e-9)


@pytest.mark.slow
def test_a_large_operator_that_has_only_reverse_mode():
    kernel = np.random.default_rng(0).random((200, 200))
    kernel /= kernel.sum(axis=1, keepdims=True)

    @jax.custom_vjp
    def expect(x):
        return kernel @ x @ kernel.T

    expect.defvjp(lambda x: (expect(x), None), lambda _, y: (kernel.T @ y @ kernel,))

    def price(discount):
        ones = np.ones_like(kernel)
        return resolvent(Operator(lambda x: discount * expect(x), ones), ones)[3, 4]

    np.testing.assert_allclose(jax.value_and_grad(price)(0.9), (10, 100), 1e-9)


def test_labelled_input():
    table = pd.DataFrame(SHARES, [*"abcde"], [*"abcde"])
    demand = pd.Series([5.0, 4, 3, 2, 1], [*"edcba"])
    truth = np.linalg.solve(np.eye(5) - SHARES, np.arange(1, 6))
    np.testing.assert_allclose(resolvent(table, demand), truth, 1e-13)
    graph = nx.gnp_random_graph(12, 0.3, seed=0, directed=True)
    katz = list(nx.katz_centrality_numpy(graph, 0.1, normalized=False).values())
    np.testing.assert_allclose(resolvent(graph, np.full(12, 10), 10), katz, 1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((SHARES, np.ones(4)), r"length 5, but has shape \(4,\)"),
        ((SHARES, np.ones((5, 2))), r"has shape \(5, 2\)"),
        ((SHARES, np.ones(5), np.ones(5)), "shift must be a number"),
        ((SHARES, np.full(5, np.nan)), "NaN or infinite"),
        ((-SHARES, np.ones(5)), r"entry \(0, 1\)"),
        ((np.ones((2, 2, 2)), np.ones(2)), "has order 3"),
        ((np.ones((5, 5)), np.ones(5), 5.0), "the shift is 5, and the eigenvalue is 5"),
        ((np.ones((5, 5)), np.zeros(5), 4.0), "the eigenvalue is 5"),
        ((sparse_of(np.diag([0, 2.0])), [1, 0]), "the eigenvalue is 2"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        resolvent(*arguments)


@pytest.mark.slow
def test_a_low_shift_on_a_large_well_mixed_network():
    n = 50_000
    ends = np.arange(n).repeat(6), np.random.default_rng(0).integers(0, n, 6 * n)
    matrix = scipy.sparse.csr_array((np.ones(6 * n), ends), (n, n))
    np.testing.assert_allclose(resolvent(matrix, np.ones(n), 6.01), 100, 1e-9)
    with pytest.raises(ValueError, match="the eigenvalue is 6"):
        resolvent(matrix, np.arange(n), 1.5)


def test_a_failure_affects_only_its_own_member():
    def total(shift):
        return resolvent(np.ones((2, 2)), np.ones(2), shift, throw=False).sum()

    found = jax.jit(jax.vmap(jax.value_and_grad(total)))(np.array([3.0, 1.5]))
    np.testing.assert_allclose(found, [[2, np.nan], [-2, 0]])


def test_strict_promotion():
    def output(a):
        return resolvent(a * np.ones((3, 3), np.float32), np.ones(3, np.float32), 4.0)[0]

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(jax.hessian(output), np.float32(1)).dtype == np.float32

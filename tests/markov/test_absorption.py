"""Absorption and quasi-stationary distributions, against closed forms and mpmath."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import slow
from stress import absorbing
from support import chains

import jaxeig
from jaxeig import RESULTS, SparseTensor, absorption, quasi_stationary

FORK = np.array([[0, 1.0, 3], [0, 0, 0], [0, 0, 0]])
SIZES = [12, 160]  # solved in JAX, and on the host


def line(up, down):
    steps = np.c_[np.arange(len(up)), np.arange(1, len(up) + 1)]
    return SparseTensor(np.r_[steps, steps[:, ::-1]], jnp.append(up, down), len(up) + 1)


def barrier(n, height):
    """The logarithms of the rates up and down, for a walk with a well at each end."""
    rises = np.diff(height * (np.linspace(-1, 1, n) ** 2 - 1) ** 2)
    return np.stack([-rises / 2, rises / 2])


def crossing(logs):
    """By closed forms: the chance to reach the top before the bottom, and the time to the top."""
    weights = jnp.exp(jnp.cumsum(jnp.append(0, logs[0] - logs[1])))[:-1]
    resistances = 1 / (weights * jnp.exp(logs[0]))
    times = jnp.cumsum((resistances * jnp.cumsum(weights))[::-1])[::-1]
    return jnp.append(0, jnp.cumsum(resistances)) / resistances.sum(), jnp.append(times, 0)


def assert_same_derivatives(found, truth, point, rtol=1e-8):
    """Both modes, and the second derivative in one direction."""
    direction = np.random.default_rng(0).normal(size=point.shape)

    def derivatives(function):
        gradient, change = jax.jvp(jax.grad(function), (point,), (direction,))
        return gradient, change, jax.jvp(function, (point,), (direction,))[1]

    for ours, theirs in zip(derivatives(found), derivatives(truth), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol, atol=rtol)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("sizes", [(7, 7), (7, 140)])
@pytest.mark.parametrize("judge", [absorbing.judge_absorption, absorbing.judge_survivors])
@pytest.mark.slow
def test_hard_small_chains_match_mpmath(judge, sizes, dtype):
    verdicts = [judge(np.random.default_rng(seed), *sizes, dtype) for seed in range(30)]
    assert "wrong" not in verdicts and verdicts.count("reported") < len(verdicts) / 4


@pytest.mark.parametrize("n", [*SIZES, slow(100_000)])
def test_a_high_barrier(n):
    logs = barrier(n, 90)
    chain, (chances, times) = line(*np.exp(logs)), crossing(logs)
    np.testing.assert_allclose(absorption(chain, [0, n - 1]).probabilities[:, 1], chances, 1e-9)
    np.testing.assert_allclose(absorption(chain, [n - 1]).time, times, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("n", SIZES)
def test_derivatives_across_a_barrier(n):
    def found(logs):
        chain = line(*jnp.exp(logs))
        chance = absorption(chain, [0, n - 1]).probabilities[1, 1]
        return jnp.log(chance) + 2 * jnp.log(absorption(chain, [n - 1]).time[0])

    def truth(logs):
        chances, times = crossing(logs)
        return jnp.log(chances[1]) + 2 * jnp.log(times[0])

    assert_same_derivatives(found, truth, barrier(n, 60))


def test_a_walk_that_may_never_arrive():
    found = absorption(FORK, [1])
    np.testing.assert_array_equal(found.probabilities[:, 0], [0.25, 1, 0])
    np.testing.assert_array_equal(found.time, [np.inf, 0, np.inf])
    slopes = jax.grad(lambda rates: absorption(rates, [1]).probabilities[0, 0])(FORK)
    np.testing.assert_allclose(slopes[0], [0, 3 / 16, -1 / 16])
    with pytest.raises(ValueError, match="none can be reached from 2"):
        quasi_stationary(FORK, [1])


def test_targets_by_default_by_label_and_in_groups():
    graph = nx.DiGraph([("a", "b", {"rate": 1}), ("a", (1, 2), {"rate": 3})])
    assert absorption(graph).targets == ("b", (1, 2))
    found = absorption(graph, [(1, 2), "b"])
    np.testing.assert_allclose(found.probabilities[0], [0.75, 0.25])
    # Moves out of a target are ignored.
    found = absorption(pd.DataFrame(1 - np.eye(4), [*"abcd"], [*"abcd"]), {"x": [*"bc"], "y": "d"})
    assert found.targets == ("x", "y")
    np.testing.assert_allclose(found.probabilities, [[2 / 3, 1 / 3], [1, 0], [1, 0], [0, 1]])
    np.testing.assert_allclose(found.time, [1 / 3, 0, 0, 0])


@pytest.mark.slow
def test_an_operator_gets_results_in_its_own_shape():
    def onward(x):
        return jnp.append(x.ravel()[1:] * np.arange(1, 4), 0).reshape(2, 2)

    chain = jaxeig.Operator(onward, np.ones((2, 2)))
    found = absorption(chain)
    np.testing.assert_allclose(found.time, [[11 / 6, 5 / 6], [1 / 3, 0]])
    np.testing.assert_allclose(found.probabilities, np.ones((2, 2, 1)))
    np.testing.assert_allclose(quasi_stationary(chain).distribution, np.array([[1, 1], [1, 0]]) / 3)


@pytest.mark.parametrize("function", [absorption, quasi_stationary])
@pytest.mark.parametrize(
    ("chain", "targets", "message"),
    [
        (FORK, [3], "target 3 is not a state"),
        (FORK, [-1], "target -1 is not a state"),
        (FORK, [[1, 2]], "pass a dict of lists"),
        (FORK, {"a": [1], "b": [2, 1]}, "state 1 is in two groups of targets, 'a' and 'b'"),
        (FORK, [0, 1, 1], "a state twice"),
        (FORK, [], "empty"),
        (FORK, np.array([False, True, True]), "flatnonzero"),
        (1 - np.eye(3), None, "no absorbing state"),
        (-FORK, None, "the rate from 0 to 1 is -1"),
        ([[0.5, 0], [0.5, 1]], None, "looks transposed"),
    ],
)
def test_bad_input_is_refused(function, chain, targets, message):
    with pytest.raises((ValueError, TypeError), match=message):
        function(chain, targets)


@pytest.mark.parametrize(
    ("output", "value", "slope"),
    [
        (lambda rates: absorption(rates, [1, 2], throw=False).time[0], 1 / 4, -1 / 16),
        slow(lambda rates: quasi_stationary(rates, throw=False).rate, 4, 1),
    ],
)
def test_a_failure_affects_only_its_own_member(output, value, slope):
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(output)))(np.stack([FORK, -FORK]))
    np.testing.assert_allclose(values, [value, np.nan])
    np.testing.assert_allclose(gradients[:, 0], [[0, slope, slope], [0, 0, 0]])


def test_default_targets_need_known_rates():
    with pytest.raises(TypeError, match="pass `targets`"):
        jax.jit(absorption)(FORK)
    assert jax.grad(lambda rates: absorption(rates).time[0])(FORK)[0, 1] == pytest.approx(-1 / 16)


@pytest.mark.parametrize("n", [*SIZES, slow(3000)])
def test_survivors_between_two_absorbing_ends(n):
    found, angle = quasi_stationary(line(np.ones(n), np.ones(n)), [0, n]), np.pi / n
    shape = np.append(np.sin(angle * np.arange(n)), 0)
    np.testing.assert_allclose(found.distribution, shape / shape.sum(), 1e-8)
    np.testing.assert_allclose(found.rate, 4 * np.sin(angle / 2) ** 2, 1e-10)


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.slow
def test_a_rare_escape_and_its_derivatives(n):
    """The rate is the reciprocal of the mean time, to within the ratio of the two time scales."""
    logs = np.stack([np.full(n - 1, -100 / n), np.zeros(n - 1)])

    def found(logs):
        survivors = quasi_stationary(line(*jnp.exp(logs)), [n - 1])
        return jnp.log(survivors.rate * survivors.distribution[2] / survivors.distribution[0])

    def truth(logs):
        return (logs[0] - logs[1])[:2].sum() - jnp.log(crossing(logs)[1][0])

    np.testing.assert_allclose(found(logs), truth(logs), atol=1e-10)
    np.testing.assert_allclose(jax.grad(found)(logs), jax.grad(truth)(logs), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("n", SIZES)
def test_derivatives_of_survivors_match_a_symmetric_eigenproblem(n):
    def found(logs):
        survivors = quasi_stationary(line(*jnp.exp(logs)), [n - 1])
        return jnp.log(survivors.rate * survivors.distribution[n // 2])

    def truth(logs):
        links, outflow = jnp.exp(logs.mean(0))[:-1], jnp.exp(logs[0])
        outflow = outflow.at[1:].add(jnp.exp(logs[1, :-1]))
        values, vectors = jnp.linalg.eigh(
            jnp.diag(outflow) - jnp.diag(links, 1) - jnp.diag(links, -1)
        )
        weights = vectors[:, 0] * jnp.exp(jnp.cumsum(jnp.append(0, logs[0] - logs[1]))[:-1] / 2)
        return jnp.log(values[0] * weights[n // 2] / weights.sum())

    logs = 0.1 * np.random.default_rng(0).normal(size=(2, n - 1))
    assert_same_derivatives(found, truth, logs, 1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The quasi-stationary")
@pytest.mark.parametrize(
    ("dtype", "n", "loads"),
    [
        (np.float32, 100, [1.5, 2, 3, 5, 7, 8, 10]),
        (np.float32, 200, [1.2, 1.5, 2, 3]),
        (np.float64, 1000, [1.2, 2, 2.3, 2.5, 3]),
    ],
)
def test_the_slope_of_an_overloaded_queue_is_right_or_fails(dtype, n, loads):
    """The distribution is tiny just where the chance of a long survival is large."""

    def rate(load, throw=False):
        chain = line(jnp.full(n, load), jnp.ones(n, dtype))
        return quasi_stationary(chain, [n], throw=throw).rate

    def truth(load):
        links = jnp.sqrt(load) * (jnp.eye(n, k=1) + jnp.eye(n, k=-1))
        return jnp.linalg.eigvalsh(jnp.diag(load + (jnp.arange(n) > 0)) - links)[0]

    for mode in (jax.grad, jax.jacfwd):
        found = np.array([mode(rate)(dtype(load)) for load in loads])
        slopes = np.array([jax.grad(truth)(float(load)) for load in loads])
        assert np.isfinite(found[0]) and np.isnan(found[-1])
        found = np.where(np.isnan(found), slopes, found)
        np.testing.assert_allclose(found, slopes, 1e-8 if dtype == np.float64 else 1e-3)
    with pytest.raises(Exception, match="too small for the dtype"):
        jax.grad(rate)(dtype(loads[-1]), True).block_until_ready()


def test_a_targets_row_may_be_anything():
    counts = np.array([[2, 1, 1], [0, np.nan, np.nan], [-1, 0, 0]]) / 4
    assert absorption(counts, [1, 2]).time[0] == 2 == 1 / quasi_stationary(counts, [1, 2]).rate


@pytest.mark.parametrize("n", [3, 80])
@pytest.mark.slow
def test_wells_that_are_left_at_the_same_rate_draw_a_warning(n):
    well, _ = chains.birth_death(np.full(n, 0.5), np.ones(n))
    with pytest.warns(UserWarning, match="may not be unique"):
        found = quasi_stationary(scipy.sparse.block_diag([well] * 2), [n, 2 * n + 1])
    np.testing.assert_allclose(found.rate, quasi_stationary(well, [n]).rate, 1e-9)


@pytest.mark.slow
def test_a_rate_beyond_the_range_is_a_failure():
    chain = line(np.full(11, 1e-5, np.float32), np.ones(11, np.float32))
    for function in (absorption, quasi_stationary):
        assert function(chain, [11], throw=False).result == RESULTS.rates_out_of_range


@pytest.mark.parametrize("n", [3, 130])
@pytest.mark.slow
def test_strict_promotion(n):
    def output(a):
        chain = a * np.ones((n, n), np.float32)
        return absorption(chain, [0]).time[1] + quasi_stationary(chain, [0]).distribution[1]

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(jax.hessian(output), np.float32(1)).dtype == np.float32

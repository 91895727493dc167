"""Stationary distributions, against closed forms and mpmath."""

import re
import warnings

import igraph
import jax
import jax.numpy as jnp
import mpmath
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
from helpers import slow
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from stress.vectors import judge_chain, random_chain
from support import chains, exact

import jaxeig
from jaxeig import SparseTensor, stationary_distribution
from jaxeig._markov import censoring, host

WEATHER = np.array([[0.9, 0.1], [0.3, 0.7]])


def wells(n, depth):
    """A birth-death chain with a well at each end. Each step towards the middle is uphill."""
    uphill, slope = np.arange(n - 1) < n // 2 - 1, depth ** (1 / (n // 2))
    return chains.birth_death(np.where(uphill, slope, 1), np.where(uphill, 1, slope))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_hard_small_chains_match_mpmath(dtype):
    rng = np.random.default_rng(0)
    verdicts = {judge_chain(random_chain(rng, 7, dtype), dtype) for _ in range(80)}
    assert verdicts == {"right", "not unique"}


def test_a_barrier_beyond_the_range_of_floats():
    rates, truth = wells(20, 1e-100)
    found = stationary_distribution(rates.toarray().astype(np.float32))
    np.testing.assert_allclose(found, truth, rtol=1e-5, atol=1e-37)
    assert truth[0] > 1e-21 and truth[-1] > 1e-21


@pytest.mark.parametrize(
    "chain",
    [
        lambda rng: wells(400, 1e-60),
        lambda rng: chains.birth_death(*rng.lognormal(0, 1, (2, 2000))),
        lambda rng: chains.birth_death(np.full(3000, 2.0), np.ones(3000)),
        lambda rng: chains.birth_death(np.ones(20_000), np.ones(20_000)),
        lambda rng: chains.landscape(20 * rng.normal(size=(20, 20))),
        lambda rng: chains.four_wells(40),
        lambda rng: chains.repairs(4, rng),
        lambda rng: chains.neighbours(3000, rng, drift=40),
        lambda rng: chains.reversible(3000, 8, 2, rng),
        slow(lambda rng: chains.reversible(300, 6, 30, rng)),
    ],
)
def test_large_chains_match_detailed_balance(chain):
    rates, truth = chain(np.random.default_rng(0))
    np.testing.assert_allclose(stationary_distribution(rates), truth, rtol=1e-10, atol=1e-200)


def test_a_large_irreversible_chain_matches_the_small_method(monkeypatch):
    rng = np.random.default_rng(0)
    rates = 10 ** (-30 * rng.random((140, 140))) * (rng.random((140, 140)) < 0.05)
    rates += 1e-25 * np.roll(np.eye(140), 1, axis=0)
    rates[:135, 135:] = 0  # transient
    rates[134, 0] = rates[0, 134] = 1e-3
    large = stationary_distribution(rates)
    monkeypatch.setattr("jaxeig._markov.chain.FEW_STATES", 200)
    small = stationary_distribution(np.pad(rates, (0, 1)) + np.eye(141, k=-140))
    np.testing.assert_allclose(large, small[:140], rtol=1e-10)
    assert not large[135:].any() and large[:135].all()


def test_a_large_chain_reports_failure_when_a_barrier_underflows(monkeypatch):
    rates, _ = chains.birth_death(np.repeat([0.01, 1], 200), np.repeat([1, 0.01], 200))
    with pytest.raises(RuntimeError, match="left so rarely"):
        stationary_distribution(rates)
    monkeypatch.setattr(censoring, "max_entries", lambda: 10)
    assert np.isnan(stationary_distribution(wells(400, 1e-60)[0], throw=False)).all()


def test_a_transient_well_of_any_depth_gets_zero():
    rates, _ = chains.birth_death(np.full(2000, 3.0), np.ones(2000))
    rates = rates.tolil()
    rates[0, 1] = 0
    np.testing.assert_array_equal(stationary_distribution(rates), np.eye(2001)[0])


class Ring(jaxeig.AbstractTensor):
    rates: jax.Array
    order, dim = 2, 3

    def diagonal(self):
        return -self.rates

    def coupling(self, x):
        return self.rates * jnp.roll(x, -1)


def test_every_kind_of_input_is_read_from_source_to_target():
    rates, truth = np.array([1.0, 2, 4]), np.array([4, 2, 1]) / 7
    matrix, edges = rates[:, None] * np.roll(np.eye(3), 1, axis=1), [(0, 1), (1, 2), (2, 0)]
    graph = nx.from_numpy_array(matrix, create_using=nx.DiGraph)
    for chain in (
        matrix,
        np.eye(3) + (matrix - np.diag(rates)) / 4,
        pd.DataFrame(matrix, [*"abc"], [*"abc"])[[*"cab"]],
        scipy.sparse.csr_array(matrix),
        SparseTensor(edges * 2, np.tile(rates / 2, 2), 3),
        jaxeig.scale_rows(matrix > 0, rates),
        jaxeig.add_diagonal(SparseTensor(edges, rates, 3), -rates),
        Ring(jnp.asarray(rates)),
        graph,
        jaxeig.add_diagonal(graph, -rates),
        nx.DiGraph([(*edge, {"rate": r}) for edge, r in zip(edges, rates, strict=True)]),
        igraph.Graph(edges, directed=True, edge_attrs={"probability": rates / 4}),
    ):
        with warnings.catch_warnings(action="error"):
            np.testing.assert_allclose(stationary_distribution(chain), truth, rtol=1e-14)
    assert stationary_distribution([[1.0]]) == 1


@pytest.mark.parametrize(
    ("chain", "message"),
    [
        (WEATHER.T, "looks transposed"),
        (WEATHER.T - np.eye(2), "looks transposed"),
        ([[0.333, 0.2, 0.1], [0.333, 0.5, 0.1], [0.333, 0.3, 0.8]], "looks transposed"),
        (pd.DataFrame({"from": [*"ab"], "to": [*"ba"], "rate": [1, 3]}), "pass a directed graph"),
        (nx.DiGraph([(0, 1, {"rate": 1}), (1, 0, {"rte": 2})]), "lack the attribute 'rate'"),
        (np.eye(3), "it has 3, and the states 0 and 1.*`absorption`"),
        (scipy.sparse.block_diag([wells(100, 0.1)[0]] * 2), "the states 0 and 100"),
        (pd.DataFrame([[0, -1], [1, 0]], [*"ab"], [*"ab"]), "the rate from 'a' to 'b' is -1"),
        ([[0, np.nan], [1, 0]], "the rate from 0 to 1 is nan"),
        (np.ones((2, 2, 2)), "has order 3"),
    ],
)
def test_bad_chains_are_refused(chain, message):
    with pytest.raises(ValueError, match=message):
        stationary_distribution(chain)


@pytest.mark.parametrize("diagonal", [[0.8, 0.7], [np.nan, np.nan], [-0.2, -0.3], [9, 7]])
def test_a_diagonal_that_loses_or_gains_probability_gives_a_warning(diagonal):
    with pytest.warns(UserWarning, match="loses or gains") as notes:
        found = stationary_distribution(np.where(np.eye(2), diagonal, WEATHER))
    np.testing.assert_allclose(found, [0.75, 0.25], rtol=1e-14)
    assert notes[0].filename == __file__


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (nx.path_graph(2), "undirected"),
        (nx.DiGraph([(0, 1, {"p": 0.1}), (1, 0, {"p": 0.3})]), "attribute 'p' is unused"),
        (nx.DiGraph([(0, 1, {"rate": 1, "weight": 2}), (1, 0, {"rate": 1})]), "'weight' is unused"),
    ],
)
def test_a_graph_that_is_probably_a_mistake_gives_a_warning(graph, message):
    with pytest.warns(UserWarning, match=message):
        np.testing.assert_array_equal(stationary_distribution(graph), 0.5)


def test_a_failure_under_jit_raises_or_affects_only_its_own_member():
    batch = np.stack([WEATHER, np.eye(2), -WEATHER])

    def first(chain):
        return stationary_distribution(chain, throw=False)[0]

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(first)))(batch)
    np.testing.assert_allclose(values, [0.75, np.nan, np.nan])
    np.testing.assert_allclose(gradients[0], [[0, -0.3 / 0.16], [0.1 / 0.16, 0]])
    assert not gradients[1:].any()
    with pytest.raises(Exception, match=r"several closed classes.*throw=False"):
        jax.jit(stationary_distribution)(batch[1])


@pytest.mark.parametrize("n", [12, 160])
@pytest.mark.slow
def test_derivatives_across_a_barrier(n):
    """The log of the ratio of a birth-death chain's ends is a sum of logs of its rates."""
    listed = wells(n, 1e-40)[0].tocoo()
    indices, sign = np.stack(listed.coords, 1), np.sign(listed.col - listed.row)

    def ratio(logs):
        found = stationary_distribution(SparseTensor(indices, jnp.exp(logs), n))
        return jnp.log(found[-1] / found[0])

    def first(logs):
        return stationary_distribution(SparseTensor(indices, jnp.exp(logs), n))[0]

    def closed_form(logs):
        steps = jnp.zeros(n).at[indices.max(axis=1)].add(sign * logs)
        return jax.nn.softmax(jnp.cumsum(steps))[0]

    logs, direction = np.log(listed.data), np.random.default_rng(0).normal(size=len(sign))
    np.testing.assert_allclose(jax.jit(jax.grad(ratio))(logs), sign, rtol=1e-9)
    np.testing.assert_allclose(jax.jvp(ratio, (logs,), (direction,))[1], sign @ direction, 1e-9)
    found, truth = (jax.jvp(jax.grad(f), (logs,), (direction,))[1] for f in (first, closed_form))
    np.testing.assert_allclose(found, truth, atol=1e-9)


@pytest.mark.parametrize("copies", [1, 30])
def test_the_gradient_in_every_entry_matches_mpmath(copies):
    """This includes zero rates and transient states. The large chain adds more of the latter."""
    rng = np.random.default_rng(1)
    rates = rng.random((5, 5)) * (rng.random((5, 5)) < 0.7)
    rates[:2, 2:] *= 1e-12
    rates[2:, :2] *= 1e-12
    rates[:4, 4], rates[1, 2], rates[3, 0], rates[4, 0] = 0, 1e-12, 1e-12, 1
    whole, weights = np.pad(rates, (0, 5 * copies - 5)), rng.normal(size=5)
    whole[5:, 4] = 1
    gradient = jax.grad(lambda q: stationary_distribution(q)[:5] @ weights)(whole)
    with mpmath.workdps(100):
        for i, j in np.argwhere(1 - np.eye(5)):
            moved, step = rates.astype(object), mpmath.mpf(10) ** -50
            moved[i, j] += step
            before, after = (mpmath.fdot(exact.stationary(q), weights) for q in (rates, moved))
            np.testing.assert_allclose(gradient[i, j], float((after - before) / step), 1e-9, 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("n", [8, 200])
def test_a_batch_on_several_devices(n):
    rates, truth = wells(n, 1e-20)
    mesh = jax.make_mesh((4,), ("devices",), (AxisType.Auto,))
    batch = np.arange(1.0, 5)[:, None, None] * rates.toarray()
    batch = jax.device_put(batch, NamedSharding(mesh, PartitionSpec("devices")))
    np.testing.assert_allclose(
        jax.jit(jax.vmap(stationary_distribution))(batch), [truth] * 4, 1e-10
    )

    def each(block):
        return jax.value_and_grad(lambda q: stationary_distribution(q)[0])(block[0])[1][None]

    split = PartitionSpec("devices")
    gradients = jax.jit(jax.shard_map(each, mesh=mesh, in_specs=split, out_specs=split))(batch)
    np.testing.assert_allclose(4 * gradients[3], each(rates.toarray()[None])[0], 1e-8, 1e-12)


def test_running_out_of_memory_is_reported(monkeypatch):
    """NumPy raises its own subclass of `MemoryError`."""
    monkeypatch.setattr(host, "chain_on", lambda *_: np.empty(2**58))
    rates, _ = chains.four_wells(12)
    with pytest.raises(
        RuntimeError, match=re.escape(jaxeig.RESULTS[jaxeig.RESULTS.linear_solve_stalled][:30])
    ):
        jaxeig.stationary_distribution(rates)


@pytest.mark.parametrize("load", [100.0, 800.0, 800.5, 1500.0, 3000.0, 5000.0])
def test_a_queue_with_one_well_and_two_equal_modes(load):
    n = 6000
    queue = scipy.sparse.diags_array([np.full(n - 1, load), np.arange(1.0, n)], offsets=[1, -1])
    truth = scipy.stats.poisson.pmf(np.arange(n), load)
    found = np.asarray(stationary_distribution(queue))
    np.testing.assert_allclose(found[truth > 1e-190], truth[truth > 1e-190], rtol=1e-9)


@pytest.mark.slow
def test_the_mean_of_such_a_queue_has_slope_one_in_its_load():
    up = np.c_[np.arange(5999), np.arange(1, 6000)]

    def mean(load):
        rates = jnp.append(jnp.full(5999, load), up[:, 1])
        chain = SparseTensor(np.r_[up, up[:, ::-1]], rates, 6000)
        return stationary_distribution(chain) @ np.arange(6000)

    for load in (800.0, 3000.0):
        slopes = jax.grad(mean)(load), jax.jacfwd(mean)(load)
        np.testing.assert_allclose(slopes, 1, rtol=1e-7)


@pytest.mark.parametrize("n", [3, 130])
def test_strict_promotion(n):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        function = jax.hessian(lambda a: stationary_distribution(a * np.ones((n, n)))[0])
        assert jax.eval_shape(function, 1.0).dtype == np.float64


def test_scaling_the_rows_of_a_graph_draws_a_warning():
    graph = nx.DiGraph([(0, 1), (1, 0)])
    with pytest.warns(UserWarning, match="moves into each state.*to_scipy_sparse_array"):
        stationary_distribution(jaxeig.add_diagonal(jaxeig.scale_rows(graph, [1, 3]), 0.0))
    matrix = jaxeig.scale_rows(nx.to_scipy_sparse_array(graph), [1, 3])
    np.testing.assert_allclose(stationary_distribution(matrix), [0.75, 0.25])

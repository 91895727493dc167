"""Calls on concrete values: what they compile and keep, and that they agree with `jit`."""

import gc
from pathlib import Path

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from helpers import assert_holds, compilations
from support import networks, problems

import jaxeig
from jaxeig import RESULTS, Hypergraph, SparseTensor, dominant_eigenpair, dominant_eigenvalue
from jaxeig._runtime import programs


def test_an_easy_input_compiles_no_tracker():
    with compilations() as easy:
        dominant_eigenpair(problems.uniform(3, 14))
    with compilations() as hard:
        dominant_eigenpair(problems.two_clusters(14))
    assert "jit(_start)" in easy and "jit(_track)" not in easy
    assert hard == ["jit(_track)"]


@pytest.mark.slow
def test_a_hub_is_certified_by_accurate_sums():
    """A star with a loop. Adding its hub's row plainly could lose more than the tolerance."""
    loop, leaves = 400, 300_000
    weights = np.random.default_rng(0).uniform(0.5, 1, leaves)
    star = Hypergraph.from_edges(np.c_[np.zeros(leaves, int), np.arange(leaves) + 1], weights)
    pair = dominant_eigenpair(jaxeig.add_diagonal(star, loop * (np.arange(leaves + 1) == 0)))
    truth = loop / 2 + np.sqrt(loop**2 / 4 + (weights.astype(np.longdouble) ** 2).sum())
    assert_holds(pair, truth)
    assert pair.upper - pair.lower < 1e-12 * pair.value
    np.testing.assert_allclose(pair.vector[1:] / pair.vector[0], weights / float(truth), rtol=1e-12)


def test_networks_of_similar_size_share_programs_whatever_their_labels():
    def check(n):
        graph = nx.relabel_nodes(nx.wheel_graph(n), lambda node: f"{n}-{node}")
        hub = 1 + n**0.5  # its eigenvalue, and its hub's score over a spoke's plus 2
        scores = jaxeig.centrality(graph)
        assert list(scores) == list(graph)
        np.testing.assert_allclose(scores[f"{n}-0"] / scores[f"{n}-1"], hub - 2, rtol=1e-11)
        matrix = jaxeig.add_diagonal(nx.to_scipy_sparse_array(graph), -100.0)
        np.testing.assert_allclose(dominant_eigenvalue(matrix), hub - 100, rtol=1e-12)

    check(40)
    with compilations() as names:
        for n in range(41, 120, 13):
            check(n)
    assert not names


@pytest.mark.slow
def test_nothing_of_a_network_outlives_its_call():
    def live_after(sizes):
        for n in sizes:
            graph = nx.wheel_graph(n)
            jaxeig.centrality(graph)
            dominant_eigenvalue(jaxeig.add_diagonal(nx.to_scipy_sparse_array(graph), -100.0))
        gc.collect()
        return len(jax.live_arrays()), sum(type(o) is SparseTensor for o in gc.get_objects())

    assert live_after([40, 41]) == live_after(range(42, 50))


def assert_agree(eager, jitted):
    assert RESULTS[eager.result] == RESULTS[jitted.result]
    assert not (eager.lower > jitted.upper or jitted.lower > eager.upper)
    np.testing.assert_allclose(eager.value, jitted.value, rtol=0, atol=1e-11)
    np.testing.assert_allclose(eager.vector, jitted.vector, atol=1e-9)
    np.testing.assert_array_equal(eager.vector > 0, jitted.vector > 0)


@jax.jit
def jitted(tensor):
    return dominant_eigenpair(tensor, throw=False)


@pytest.mark.filterwarnings("ignore:values has 1e-310")
@pytest.mark.parametrize("order", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_sparse_tensors_end_as_they_do_under_jit(order):
    """With weights of 0 and 1 on a few entries, most of these have ties. Some are invalid."""
    rng = np.random.default_rng(order)
    for k in range(150):
        indices = np.r_[rng.integers(0, 9, (12, order)), np.tile(np.arange(9)[:, None], order)]
        values = np.r_[rng.integers(0, 2, 12), -rng.integers(k % 2, 3, 9)].astype(float)
        values[0] = {0: -1, 1: np.nan, 2: 1e-310}.get(k % 25, values[0])
        tensor = SparseTensor(indices, values, 9)
        assert_agree(dominant_eigenpair(tensor, throw=False), jitted(tensor))


@pytest.mark.parametrize("kind", ["uniform", "mixed", "directed"])
@pytest.mark.slow
def test_hypergraphs_end_as_they_do_under_jit(kind):
    """Two copies of one hypergraph, which tie when their weights are equal."""
    edges = [[0, 1, 2], [1, 2, 3], [0, 3, 4] if kind == "uniform" else [3, 4], [4]]
    edges += [[node + 5 for node in edge] for edge in edges]
    rng = np.random.default_rng(0)
    for k in range(40):
        half = rng.integers(k % 2, 3, 4)
        weights = np.r_[half, half if k % 4 < 2 else rng.integers(0, 3, 4)]
        if kind == "directed":
            graph = Hypergraph.from_directed_edges([(e[:2], e[::-1]) for e in edges], weights)
        else:
            graph = Hypergraph.from_edges(edges, weights)
        graph = jaxeig.add_diagonal(graph, -7.0)
        assert_agree(dominant_eigenpair(graph, throw=False), jitted(graph))


def test_a_lesser_component_needs_no_tracker():
    ring = networks.undirected((np.arange(70)[:, None] + [0, 1]) % 70, 72, 3.0)
    for feed in (0.0, 4.0):
        indices = np.r_[ring.indices, [[70, 71], [71, 70], [70, 0]]]
        pair = dominant_eigenpair(SparseTensor(indices, np.r_[ring.values, 1, 1, feed], 72))
        assert pair.lower <= 6 <= pair.upper and pair.stats["steps"] == 0
        np.testing.assert_allclose(pair.vector[70:] / pair.vector[0], np.array([6, 1]) * feed / 35)


def test_gradients_and_guesses_outside_jit():
    def value(weights):
        graph = Hypergraph.from_edges([["a", "b"], ["b", "c"]], weights)
        return dominant_eigenvalue(graph, initial=[1, 0, 2])

    np.testing.assert_allclose(jax.grad(value)(jnp.array([3.0, 4.0])), [0.6, 0.8], rtol=1e-11)


def test_a_constant_under_jit_is_solved_when_the_program_runs():
    function = jax.jit(lambda: dominant_eigenvalue(-np.ones((2, 2))))
    program = function.lower().compile()
    with pytest.raises(Exception, match="negative entry"):
        program().block_until_ready()


def test_a_program_that_is_used_much_is_optimised(monkeypatch):
    limits = programs.Limits(optimise_after=3 * programs.LIMITS.least_per_call)
    monkeypatch.setattr(programs, "LIMITS", limits)
    double = programs.jit(lambda x: 2 * x)
    double(np.ones(2))
    with compilations() as names:
        assert all(double(np.ones(2)).tolist() == [2, 2] for _ in range(9))
    assert len(names) == 1


@pytest.fixture
def quick_collections():
    """Stop the garbage collector from scanning the objects of earlier tests."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.mark.usefixtures("quick_collections")
@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux")
@pytest.mark.parametrize("limit", ["count", "mappings"])
@pytest.mark.parametrize("transform", [lambda f: f, jax.grad], ids=["plain", "grad"])
@pytest.mark.slow
def test_programs_give_their_mappings_back(limit, transform, monkeypatch):
    def mappings_after(n):
        np.asarray(transform(chain)(np.ones(n)))
        gc.collect()
        return Path("/proc/self/maps").read_text().count("\n")

    @programs.jit
    def chain(x):
        for k in range(12):
            x = jnp.sin(x / (k + x.sum()))
        return x.sum()

    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    first, second = mappings_after(2), mappings_after(3)
    if limit == "count":
        limits = programs.Limits(most_programs=2)
    else:
        limits = programs.Limits(drop_half_above=0, fewest_to_drop=1, slow_call=0)
    monkeypatch.setattr(programs, "LIMITS", limits)
    assert max(map(mappings_after, range(4, 12))) - second < 3 * (second - first)

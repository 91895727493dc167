"""Proved bounds on vectors, and the warnings about vectors that cannot be trusted."""

import warnings

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import scipy.sparse
from helpers import hypergraph_tensor, slow, sparse_of
from stress.vectors import judge_bounds, judge_left_vector, random_chain, run_tensors, true_vectors
from support import chains, generators, networks

import jaxeig
from jaxeig import left_eigenvector, vector_bounds


def generator(rates):
    return rates - scipy.sparse.diags_array(rates.sum(axis=1))


def two_wells(n, slope):
    uphill = np.arange(n - 1) < n // 2 - 1
    return generator(chains.birth_death(np.where(uphill, slope, 1), np.where(uphill, 1, slope))[0])


def assert_encloses(bounds, truth, width):
    """Allow for an error of a few roundoffs in the reference values themselves."""
    lower, upper = np.asarray(bounds)
    assert (lower <= truth * (1 + 1e-15)).all() and (truth * (1 - 1e-15) <= upper).all()
    assert (upper - lower <= width * truth + 1e-300).all()


@pytest.mark.parametrize(
    ("dtype", "shape"),
    [
        (np.float64, (2, 4)),
        slow(np.float32, (2, 4)),
        slow(np.float64, (3, 4)),
        slow(np.float32, (3, 4)),
    ],
)
def test_hard_tensors_match_mpmath(dtype, shape):
    verdicts = [verdict for _, verdict, _ in run_tensors(dtype, shape, 50, seed=0)]
    assert set(verdicts) == {"right", "reported", "not unique"}
    assert verdicts.count("right") > len(verdicts) / 2


@pytest.mark.slow
def test_a_tail_below_the_range_of_floats():
    rates, truth = chains.birth_death(np.full(1199, 0.5), np.ones(1199))
    lower, upper = vector_bounds(generator(rates), left=True)
    assert_encloses((lower, upper), truth, 1e-8)
    assert lower[-1] == 0 < upper[-1]
    assert_encloses(vector_bounds(generator(rates)), np.full(1200, 1200**-0.5), 1e-8)


@pytest.mark.slow
def test_a_stiff_generator_has_tight_bounds():
    """Two states have exit rates 2**30 times the others', and so have little effect on λ."""
    speeds = 2.0 ** np.array([0, 30, 0, 30, 0])
    rates, truth = speeds[:, None] * (np.eye(5, k=1) + np.eye(5, k=-1)), 1 / speeds
    bounds = vector_bounds(rates - np.diag(rates.sum(axis=1)), left=True)
    assert_encloses(bounds, truth / truth.sum(), 1e-11)


class Own(jaxeig.AbstractTensor):
    entries: jax.Array
    order, dim = 3, 4

    def diagonal(self):
        return jnp.zeros(4)

    def coupling(self, x):
        return self.entries @ x @ x


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sparse", "own", "adjusted", "undirected", "directed"])
def test_every_kind_of_tensor_at_order_three(kind):
    dense = np.random.default_rng(0).integers(0, 4, (4, 4, 4)).astype(float)
    tensor = sparse_of(dense) if kind == "sparse" else Own(jnp.asarray(dense))
    if kind == "adjusted":
        tensor = jaxeig.add_diagonal(jaxeig.scale_rows(dense, [1, 2, 0, 4]), [0, -1, 2, 3])
        dense = dense * np.array([1, 2, 0, 4])[:, None, None]
        dense[np.diag_indices(4, 3)] += [0, -1, 2, 3]
    elif kind == "undirected":
        edges, weights = [(0, 1, 2), (1, 2, 3), (0, 3)], [2, 4, 3]
        tensor = jaxeig.Hypergraph.from_edges(edges, weights)
        dense = hypergraph_tensor(edges, weights, 4)
    elif kind == "directed":
        edges, weights = [([0, 1], [2]), ([2], [0, 1]), ([1, 2], [3])], [2, 4, 6]
        tensor = jaxeig.Hypergraph.from_directed_edges(edges, weights)
        dense = hypergraph_tensor(edges, weights, 4, directed=True)
    for left, truth in enumerate(true_vectors(dense)):
        lower, upper = bounds = vector_bounds(tensor, left=bool(left))
        assert judge_bounds(bounds, truth, np.float64) == "right"
        assert (upper - lower <= 1e-9 * upper).all()


@pytest.mark.slow
def test_a_batch_with_a_tie_and_an_invalid_member():
    batch = np.array(
        [[[0, 4], [1, 0]], [[1, 0], [0, 1]], [[2, 0], [0, 1]], [[0, -1], [1, 0]]], float
    )
    lower, upper = jax.jit(jax.vmap(lambda a: vector_bounds(a, throw=False)))(batch)
    assert_encloses((lower[0], upper[0]), np.array([2, 1]) / 5**0.5, 1e-12)
    np.testing.assert_allclose(lower[1:], [[0, 0], [1, 0], [np.nan] * 2], rtol=1e-13)
    np.testing.assert_array_equal(upper[1:], [[1, 1], [1, 0], [np.nan] * 2])
    with pytest.raises(ValueError, match=r"entry \(0, 1\) is -1"):
        vector_bounds(batch[3], left=True)


@pytest.mark.parametrize(
    "chain",
    [
        lambda: two_wells(11, 2.0**-7).toarray().astype(np.float32),
        slow(lambda: two_wells(300, 0.7)),
        slow(lambda: generator(chains.four_wells(30)[0])),
    ],
)
def test_a_metastable_left_vector_gives_a_warning(chain):
    with pytest.warns(UserWarning, match="leading digits.*stationary_distribution") as notes:
        left_eigenvector(chain())
    assert notes[0].filename == __file__


@pytest.mark.slow
def test_a_component_that_wrongly_underflows_gives_a_warning():
    rng = np.random.default_rng([0, 2, 9])
    for k in range(272):
        generators.random_tensor(rng, 2, 9, np.float32)
        chain = random_chain(rng, 9, np.float32) if k % 2 else None
    assert judge_left_vector(chain, true_vectors(chain)[1], np.float32) != "wrong"


def test_a_tie_gives_a_warning():
    with pytest.warns(UserWarning, match="may not be unique"):
        assert left_eigenvector(np.eye(4)).sum() == 1


@pytest.mark.parametrize("per_component", [False, True])
@pytest.mark.slow
def test_twin_cliques_with_a_weak_link_give_a_warning(per_component):
    graph = nx.disjoint_union(nx.complete_graph(5), nx.complete_graph(5))
    graph.add_edge(0, 5, weight=1e-15)
    with pytest.warns(UserWarning, match="leading digits of the scores"):
        jaxeig.centrality(graph, per_component=per_component)


@pytest.mark.slow
def test_well_conditioned_vectors_give_no_warning():
    rng = np.random.default_rng(0)
    queue = generator(chains.birth_death(np.full(199, 0.5), np.ones(199))[0])
    mixed = networks.well_mixed(5000, rng)
    with warnings.catch_warnings(action="error"):
        for tensor in (
            queue,
            queue.T,
            queue.astype(np.float32),
            rng.random((1000, 1000), np.float32),
            rng.random((6, 6, 6), np.float32),
            jaxeig.SparseTensor(mixed.indices, mixed.values.astype(np.float32), 5000),
            jaxeig.SparseTensor([[0, 0]], [2.0], 1),
            np.triu(rng.random((6, 6))),
        ):
            left_eigenvector(tensor)
        jaxeig.centrality(nx.karate_club_graph())
        jaxeig.centrality(nx.path_graph(1000))
        jaxeig.centrality(nx.disjoint_union(nx.star_graph(3), nx.path_graph(4)), per_component=True)

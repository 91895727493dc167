"""Sparse tensors, hypergraphs and users' own tensors, checked against independent references."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import (
    assert_holds,
    assert_right,
    central_difference,
    contraction,
    hypergraph_tensor,
    sparse_of,
)
from support import generators, problems

import jaxeig
from jaxeig import Homotopy, Hypergraph, SparseTensor, dominant_eigenpair, dominant_eigenvalue
from jaxeig._linear.krylov import restarted_gmres


@eqx.filter_jit
def solve_and_differentiate(tensor, solver=Homotopy()):
    """Return the eigenpair, and the eigenvalue's gradient in the first floating-point field."""
    gradient, pair = eqx.filter_grad(
        lambda t: ((p := dominant_eigenpair(t, solver)).value, p), has_aux=True
    )(tensor)
    return pair, jax.tree.leaves(gradient)[0]


def test_sparse_tensors_match_the_dense_path():
    rng = np.random.default_rng(0)
    for _ in range(80):
        tensor, kind = generators.random_tensor(rng, 3, 6)
        pair, gradient = solve_and_differentiate(sparse_of(tensor))
        assert_right(tensor, pair)
        if "twins" not in kind and "laplacian" not in kind:  # near a tie, any subgradient will do
            expected = solve_and_differentiate(jnp.asarray(tensor))[1].ravel()
            np.testing.assert_allclose(gradient, expected, atol=1e-8 * expected.max())


def test_repeats_add_up_and_padding_is_ignored_in_a_batch():
    indices = np.array([[[0, 1], [0, 1], [1, 0], [0, 0]], [[1, 1], [1, 1], [0, 0], [0, 0]]])
    values = np.array([[1.0, 3, 1, 0], [5, -2, 0, 0]])
    found = jax.vmap(lambda i, v: dominant_eigenvalue(SparseTensor(i, v, 2)))(indices, values)
    np.testing.assert_allclose(found, [2, 3])


NETWORKS = {
    "uniform": ([(0, 1, 2), (1, 2, 3), (2, 1, 0), (4,), (5, 6, 7)], False),
    "mixed": ([(0, 1, 2, 3), (1, 2), (2, 1), (3, 4, 4, 5), (0,), (), (6, 7)], False),
    "directed": (
        [
            ([0, 1], [2]),
            ([2], [0, 1, 2]),
            ([1, 2, 3], [3, 4]),
            ([], [5]),
            ([0], []),
            ([4], [3, 0]),
            ([6], [1]),
        ],
        True,
    ),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_hypergraphs_follow_the_convention(name):
    (edges, directed), rng = NETWORKS[name], np.random.default_rng(0)
    build = Hypergraph.from_directed_edges if directed else Hypergraph.from_edges
    for trial in range(8):
        weights = rng.uniform(0.5, 2, len(edges)) * (rng.random(len(edges)) > trial / 16)
        graph, dense = (
            build(edges, weights, nodes=range(9)),
            hypergraph_tensor(edges, weights, 9, directed),
        )
        x = rng.normal(size=9) * (rng.random(9) < 0.8)
        np.testing.assert_allclose(jaxeig.contract(graph, x), contraction(dense, x), atol=1e-13)
        pair, gradient = solve_and_differentiate(graph)
        assert_right(dense, pair)
        direction = weights * rng.normal(size=len(edges))

        def value(weights):
            return solve_and_differentiate(build(edges, weights, nodes=range(9)))[0].value

        np.testing.assert_allclose(
            gradient @ direction, central_difference(value, weights, direction), atol=1e-7
        )


@pytest.mark.slow
def test_second_derivatives_of_a_symmetric_hypergraph():
    edges, weights = [(0, 1, 2), (1, 3), (0, 3), (4, 5)], jnp.array([1.0, 2, 0.5, 0.1])

    def slope(weights):
        return jax.grad(lambda w: dominant_eigenvalue(Hypergraph.from_edges(edges, w)))(weights)

    both = jax.jit(lambda w: jnp.stack(jax.jvp(slope, (w,), (jnp.arange(4.0),))))
    np.testing.assert_allclose(
        both(weights)[1], central_difference(both, weights, jnp.arange(4.0))[0], atol=1e-7
    )


def test_rows_of_a_large_edge_sum_to_the_degree():
    graph = Hypergraph.from_edges([range(37), (0, 1), range(5, 20)], [1, 2, 4])
    degrees = 1 + 2 * (np.arange(37) < 2) + 4 * np.isin(np.arange(37), range(5, 20))
    np.testing.assert_allclose(jaxeig.contract(graph, np.ones(37)), degrees, rtol=1e-13)


def test_labels_and_weights_keep_their_order():
    graph = Hypergraph.from_edges([("b", ("a", 1)), ("c", "b")], [2, 3], nodes=["z"])
    assert graph.labels == ("z", "b", ("a", 1), "c") and list(graph.weights) == [2, 3]
    assert Hypergraph.from_edges(np.array([[70, -3], [5, 5]])).labels == (-3, 5, 70)


N = 1200


def as_sparse(rows, columns, values):
    """Build a sparse matrix padded to a fixed shape, so that the tests share a compiled solver."""
    indices, padding = np.stack([rows, columns], 1), 4 * N - len(rows)
    return SparseTensor(np.pad(indices, ((0, padding), (0, 0))), np.pad(values, (0, padding)), N)


def symmetric(rows, columns, values):
    return as_sparse(np.r_[rows, columns], np.r_[columns, rows], np.r_[values, values])


@pytest.mark.slow
def test_a_long_ring_with_shuffled_nodes():
    rng = np.random.default_rng(0)
    weights, nodes = 10 ** rng.uniform(-20, 20, N), rng.permutation(N)
    pair, gradient = solve_and_differentiate(as_sparse(nodes, np.roll(nodes, 1), weights))
    truth = np.exp(np.log(weights.astype(np.longdouble)).mean())
    assert_holds(pair, truth)
    np.testing.assert_allclose(gradient[:N], float(truth) / N / weights, rtol=1e-8)


@pytest.mark.parametrize("spread", [0, 0.9])
def test_a_long_path_whose_tail_may_underflow(spread):
    weights = np.random.default_rng(0).uniform(1 - spread, 1 + spread, N - 1)
    pair, gradient = solve_and_differentiate(symmetric(np.arange(N - 1), np.arange(1, N), weights))
    (value,), vector = scipy.linalg.eigh_tridiagonal(
        np.zeros(N), weights, select="i", select_range=(N - 1, N - 1)
    )
    np.testing.assert_allclose(pair.value, value, rtol=1e-13)
    np.testing.assert_allclose(pair.vector, np.abs(vector[:, 0]), atol=1e-8)
    np.testing.assert_allclose(gradient[: N - 1], (vector[1:] * vector[:-1])[:, 0], atol=1e-9)
    assert (pair.vector == 0).any() == (spread > 0)


@pytest.mark.parametrize("kind", ["deep tree", "many components", "directed", "chain"])
def test_large_solves_match_lapack(kind):
    rng, nodes = np.random.default_rng(1), np.arange(1, N)
    tensor = {
        "deep tree": lambda: symmetric(
            nodes, np.maximum(nodes - rng.integers(1, 30, N - 1), 0), np.ones(N - 1)
        ),
        "many components": lambda: symmetric(*rng.integers(0, N, (2, N // 2)), rng.random(N // 2)),
        "directed": lambda: as_sparse(*rng.integers(0, N, (2, 3 * N)), rng.random(3 * N)),
        "chain": lambda: as_sparse(
            np.r_[nodes, 600], np.r_[nodes - 1, 600], np.r_[np.ones(N - 1), 1.01]
        ),
    }[kind]()
    rows, columns = np.asarray(tensor.indices).T
    matrix = np.zeros((N, N))
    np.add.at(matrix, (rows, columns), tensor.values)
    pair, gradient = solve_and_differentiate(tensor)
    values, left, right = scipy.linalg.eig(matrix, left=True)
    k = values.real.argmax()
    w, x = np.abs(left[:, k]), np.abs(right[:, k])
    np.testing.assert_allclose(pair.value, values[k].real, rtol=1e-12)
    np.testing.assert_allclose(pair.vector, x, atol=1e-9)
    np.testing.assert_allclose(gradient, w[rows] * x[columns] / (w @ x), atol=1e-8)


@pytest.mark.slow
def test_hard_tensors_of_middle_size():
    """The sparse factorisation must handle extreme patterns and scales as well as LAPACK does."""
    rng = np.random.default_rng(0)
    for _ in range(60):
        tensor, _ = generators.random_tensor(rng, 2, 66)
        pair, gradient = solve_and_differentiate(
            sparse_of(tensor), Homotopy(linear_solver="sparse")
        )
        expected = dominant_eigenpair(tensor)
        assert pair.lower <= expected.upper and expected.lower <= pair.upper
        np.testing.assert_allclose(np.trace(gradient.reshape(66, 66)), 1, rtol=1e-11)


def test_a_stalled_linear_solve_is_not_reported_as_converged():
    rhs = jnp.zeros(500).at[0].set(1)
    assert not restarted_gmres(lambda v: jnp.roll(v, 1), lambda v: v, rhs, 1e-8).converged


@pytest.mark.slow
def test_a_hub_of_many_edges_in_float32():
    """A star of k edges has λ = √k. Summing that many terms naively would widen the bracket."""
    leaves = np.arange(1, 40_001)
    star = Hypergraph.from_edges(np.stack([0 * leaves, leaves], 1), np.ones(40_000, np.float32))
    pair = dominant_eigenpair(star)
    assert_holds(pair, 200, rtol=1e-5)
    assert pair.upper - pair.lower < 0.02


class Factorised(jaxeig.AbstractTensor):
    """A nonnegative CP factorisation plus a diagonal."""

    factors: tuple
    shift: jax.Array
    order: int = eqx.field(static=True, default=3)
    dim: int = eqx.field(static=True, default=6)

    def diagonal(self):
        return self.shift

    def coupling(self, x):
        rows, second, third = self.factors
        return rows @ ((x @ second) * (x @ third))

    def dense(self):
        return jnp.einsum("ir,jr,kr->ijk", *self.factors).at[(np.arange(6),) * 3].add(self.shift)


def test_a_users_own_tensor():
    rng = np.random.default_rng(0)
    for density in np.linspace(1, 0.2, 25):
        factors = rng.random((3, 6, 4)) * (rng.random((3, 6, 4)) < density)
        tensor = Factorised(tuple(jnp.asarray(factors)), jnp.asarray(rng.normal(size=6)))
        pair, gradient = solve_and_differentiate(tensor)
        dense, pullback = jax.vjp(Factorised.dense, tensor)
        expected, dense_gradient = solve_and_differentiate(dense)
        np.testing.assert_allclose(pair.value, expected.value, rtol=1e-12)
        np.testing.assert_allclose(pair.vector, expected.vector, rtol=1e-10)
        np.testing.assert_allclose(gradient, pullback(dense_gradient)[0].factors[0], atol=1e-10)


@pytest.mark.slow
def test_a_users_tensor_whose_vector_underflows_reports_failure():
    class Chain(jaxeig.AbstractTensor):
        order, dim = 3, 6

        def diagonal(self):
            return jnp.zeros(6)

        def coupling(self, x):
            return 1e150 * jnp.append(x[1:], 0) ** 2 + 1e-150 * jnp.append(0, x[:-1]) ** 2

    pair = dominant_eigenpair(Chain(), throw=False)
    assert pair.result != jaxeig.RESULTS.successful
    assert pair.lower <= 2 * np.cos(np.pi / 7) <= pair.upper


@pytest.mark.path
def test_a_loose_path_matches_its_closed_form():
    """The power hypergraph of a path of k edges has λ = (2 cos(π / (k + 2)))^(2/3)."""
    pair = dominant_eigenpair(Hypergraph.from_edges(problems.loose_path(1001)))
    assert_holds(pair, (2 * np.cos(np.longdouble(np.pi) / 502)) ** (np.longdouble(2) / 3))


@pytest.mark.slow
def test_accelerated_sweeps_finish_a_large_hypergraph_whatever_its_scale():
    """The logarithm of a large eigenvalue must not cost the acceleration its last digits."""
    edges = problems.heavy_tailed_edges(100_000, 1_000_000)
    plain, scaled = (
        jaxeig.dominant_eigenpair(jaxeig.Hypergraph.from_edges(edges, np.full(len(edges), weight)))
        for weight in (1.0, 1e100)
    )
    assert plain.stats["newton_steps"] == scaled.stats["newton_steps"] == 0
    np.testing.assert_allclose(scaled.value, 1e100 * plain.value, rtol=1e-12)


def test_a_hypergraph_lists_its_edges_in_the_order_of_its_weights():
    for edges in (
        [(2, 3), (0, 1), (1,), (1, 2), (0, 1), (0, 3)],
        [("a", "b", "c"), ("b",), ("a", "c")],
    ):
        assert Hypergraph.from_edges(edges).edges == edges
    pairs = [(("a", "b"), ("c",)), (("c",), ("c",)), (("b",), ("a", "c"))]
    assert Hypergraph.from_directed_edges(pairs).edges == pairs

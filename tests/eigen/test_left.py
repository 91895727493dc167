import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from helpers import central_difference, hypergraph_tensor, slow, sparse_of
from support import networks

import jaxeig
from jaxeig import left_eigenvector


def exact_left(tensor, digits=150):
    """Newton's method on the eigen-equations, and then their Jacobian's null vector, in mpmath."""
    pair, n, degree = jaxeig.dominant_eigenpair(tensor), len(tensor), tensor.ndim - 1
    with mpmath.workdps(digits):
        x, value = mpmath.matrix(pair.vector.tolist()), mpmath.mpf(float(pair.value))
        for _ in range(6):
            jacobian = mpmath.zeros(n + 1)
            for row, *rest in np.argwhere(tensor).tolist():
                term = tensor[(row, *rest)] * mpmath.fprod(x[j] for j in rest)
                for j in rest:
                    jacobian[row, j] += term / x[j]
            for i in range(n):
                jacobian[i, i] -= value * degree * x[i] ** (degree - 1)
                jacobian[i, n], jacobian[n, i] = -(x[i] ** degree), 1
            residual = jacobian[:n, :n] * x / degree  # by Euler's identity
            step = mpmath.lu_solve(jacobian, [*residual, 0])
            x, value = x - step[:n], value - step[n]
        w = mpmath.lu_solve(jacobian.T, [0] * n + [1])[:n]
        return np.array([float(part / sum(w)) for part in w])


def steep_chain(order, n=7):
    """Each node depends mostly on the one before it, so w decreases by 1e-10 from node to node."""
    tensor, rng = np.zeros((n,) * order), np.random.default_rng(order)
    for i in range(n - 1):
        tensor[(i + 1, i, *[i + 1] * (order - 2))] = rng.uniform(1, 2)
        tensor[(i, *[i + 1] * (order - 1))] = 1e-10 * rng.uniform(1, 2)
    tensor[(0,) * order] = 1
    return tensor


class Array(jaxeig.AbstractTensor):
    links: jax.Array  # this name must not clash with the solvers' own use of it
    order: int = eqx.field(static=True)
    dim: int = eqx.field(static=True)

    def diagonal(self):
        return jnp.zeros(self.dim)

    def coupling(self, x):
        return (self.links @ x) @ x if self.order == 3 else self.links @ x


@pytest.mark.parametrize(
    ("order", "kind"),
    [(2, np.asarray), (3, np.asarray), slow(3, sparse_of), slow(3, lambda a: Array(a, 3, 7))],
)
def test_every_component_matches_mpmath(order, kind):
    truth = exact_left(steep_chain(order))
    assert truth.min() < 1e-50
    np.testing.assert_allclose(left_eigenvector(kind(steep_chain(order))), truth, rtol=1e-10)


def lopsided(weak, strong):
    """With r = weak / strong near 0, x is (1, r, 1) and w is (r, 1, r)."""
    tensor = np.zeros((7, 7, 7))
    tensor[0, 2, 2] = tensor[0, 1, 2] = tensor[2, 0, 0] = strong
    tensor[1, 0, 1] = weak
    return tensor


@pytest.mark.parametrize("kind", [np.asarray, sparse_of])
@pytest.mark.parametrize(("weak", "strong"), [(1e-200, 1), (1e150, 1e250), (1e-300, 1e-100)])
@pytest.mark.slow
def test_neighbours_that_lie_hundreds_of_decades_apart(kind, weak, strong):
    truth = np.array([weak / strong, 1, weak / strong, 0, 0, 0, 0])
    np.testing.assert_allclose(left_eigenvector(kind(lopsided(weak, strong))), truth, rtol=1e-10)


@pytest.mark.parametrize("kind", [np.asarray, sparse_of])
@pytest.mark.slow
def test_a_jacobian_beyond_the_range_of_floats_is_a_failure(kind):
    with pytest.raises(RuntimeError, match="range of the dtype"):
        left_eigenvector(kind(lopsided(1e-250, 1e100)))
    # Entry (1, 0) is 1e-350 once its row is scaled, and underflows. It alone makes w₀ positive,
    # and entry (0, 2) multiplies w₀ by 1e300, so the loss matters.
    matrix = np.zeros((7, 7))
    matrix[1, 0], matrix[1, 1], matrix[0, 2] = 1e-150, 1e200, 1e300
    with pytest.raises(RuntimeError, match="range of the dtype"):
        left_eigenvector(jaxeig.scale_rows(kind(matrix), np.array([1, 1e-200, 1, 1, 1, 1, 1])))


@pytest.mark.slow
def test_hypergraphs_with_scaled_rows():
    edges, weights = [([0, 1], [2]), ([2], [0, 1]), ([1, 2], [0, 3]), ([3], [1])], [1.0, 2, 3, 4]
    graph, scale = jaxeig.Hypergraph.from_directed_edges(edges, weights), np.arange(1.0, 5)
    truth = exact_left(scale[:, None, None] * hypergraph_tensor(edges, weights, 4, directed=True))
    np.testing.assert_allclose(left_eigenvector(jaxeig.scale_rows(graph, scale)), truth, rtol=1e-11)
    graph = jaxeig.Hypergraph.from_edges([[0, 1, 2], [2, 3]])
    truth = exact_left(hypergraph_tensor([[0, 1, 2], [2, 3]], [1, 1], 4))
    np.testing.assert_allclose(left_eigenvector(graph), truth, rtol=1e-11)


@pytest.mark.path
def test_the_whole_tail_of_a_birth_death_chain():
    """The stationary distribution is geometric, and its tail is below the range of floats."""
    indices, values, n = networks.birth_death(15_000, None)
    found = np.asarray(left_eigenvector(jaxeig.SparseTensor(indices[:, ::-1], values, n)))
    np.testing.assert_allclose(found, 0.05 * 0.95 ** np.arange(n), rtol=1e-8, atol=1e-300)
    np.testing.assert_allclose(left_eigenvector(jaxeig.SparseTensor(indices, values, n)), 1 / n)


def test_reducible_tensors():
    matrix = np.zeros((7, 7))
    matrix[:3, :3] = [[1, 0, 0], [3, 2, 0], [1, 1, 0]]
    np.testing.assert_allclose(left_eigenvector(matrix), [0.75, 0.25, 0, 0, 0, 0, 0])
    matrix = np.zeros((7, 7))
    matrix[:3, :3] = [[0, 4, 0], [1, 0, 0], [1, 1, 0]]
    np.testing.assert_allclose(left_eigenvector(Array(matrix, 2, 7)), [1 / 3, 2 / 3, 0, 0, 0, 0, 0])
    tensor = np.zeros((7, 7, 7))
    tensor[1, 2, 2], tensor[2, 1, 1], tensor[0, 1, 2], tensor[1, 3, 2] = 4, 1, 5, 6
    np.testing.assert_allclose(left_eigenvector(tensor), [0, 1 / 3, 2 / 3, 0, 0, 0, 0])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_a_tensor_whose_eigenvalue_and_diagonal_are_zero(dtype):
    tensor = np.zeros((7, 7, 7), dtype)
    tensor[0, 1, 1] = tensor[2, 1, 0] = 1
    with jax.enable_x64(dtype == np.float64):
        w, x = left_eigenvector(tensor), jaxeig.dominant_eigenpair(tensor).vector
        assert w.sum() == 1 and w @ x > 0 and not (w @ (tensor @ x + x @ tensor)).any()


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.slow
def test_derivatives_and_bad_members_under_vmap(order):
    rng = np.random.default_rng(0)
    tensor, direction = rng.random((2, *[7] * order))
    batch = np.stack([tensor, np.where(tensor > 0.9, np.nan, tensor)])

    def last(tensor):
        return left_eigenvector(tensor, throw=False)[-1]

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(last)))(batch)
    truth = central_difference(last, tensor, direction)
    np.testing.assert_allclose(np.vdot(gradients[0], direction), truth, rtol=1e-6)
    assert np.isnan(values[1]) and not gradients[1].any()


def test_an_invalid_entry_is_named_by_its_index_before_transposition():
    with pytest.raises(ValueError, match=r"entry \(0, 1\) is -1"):
        left_eigenvector(np.eye(7) - np.eye(7, k=1))


@pytest.mark.slow
def test_a_traced_index_out_of_range_is_a_failure():
    @jax.jit
    def left(indices):
        return left_eigenvector(jaxeig.SparseTensor(indices, np.ones(3), 2), throw=False)

    assert np.isnan(left(np.array([[0, 1], [1, 0], [1, -1]]))).all()

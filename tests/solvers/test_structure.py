"""Reducible and hard tensors, in both precisions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_holds, assert_right, central_difference, dense_of, diagonal_of, sparse_of
from support import generators, gradients, problems

import jaxeig
from jaxeig import RESULTS, dominant_eigenpair, dominant_eigenvalue
from jaxeig._runtime.internals import enable_x64

gradient_of = jax.jit(jax.grad(dominant_eigenvalue))
RING = {(0, 1, 1): 2, (1, 0, 0): 2}
# Entries, eigenvalue, and eigenvector up to scale, all known in closed form.
CASES = {
    "zero": ({}, 0, [1, 0, 0]),
    "diagonal": ({(0, 0, 0): -3, (1, 1, 1): -1, (2, 2, 2): -1}, -1, [0, 1, 0]),
    "nilpotent": ({(1, 0, 0): 1, (2, 1, 1): 1}, 0, [0, 0, 1]),
    "feeds a node": ({**RING, (2, 0, 1): 8}, 2, [1, 1, 2]),
    "feeds nothing": ({**RING, (2, 0, 2): 8, (2, 2, 2): 1, (0, 2, 2): 0}, 2, [1, 1, 0]),
    "is fed": ({**RING, (0, 2, 2): 6, (2, 2, 2): 4}, 4, [2**0.5, 0.5**0.5 * 2**0.5, 1]),
    "tie that feeds": ({**RING, (2, 0, 0): 1, (2, 2, 2): 2}, 2, [0, 0, 1]),
    "splits a second time": (
        {(0, 1, 2): 1, (1, 0, 0): 1, (0, 0, 0): -1, (2, 2, 2): -2},
        0,
        [0, 1, 0],
    ),
}


@pytest.mark.parametrize("convert", [np.asarray, sparse_of])
@pytest.mark.parametrize("name", CASES)
def test_reducible_tensors_are_exact(name, convert):
    entries, value, vector = CASES[name]
    pair = dominant_eigenpair(convert(dense_of(entries, 3, 3)))
    assert_holds(pair, value, rtol=1e-13)
    np.testing.assert_allclose(pair.vector, vector / np.linalg.norm(vector), rtol=1e-12)


def test_one_dimension():
    pair = dominant_eigenpair(np.full((1, 1, 1), -2.5))
    assert (pair.lower, pair.value, pair.upper, *pair.vector) == (-2.5, -2.5, -2.5, 1)


@pytest.mark.slow
def test_a_batch_may_mix_zero_patterns():
    batch = np.stack(
        [dense_of(entries, 3, 3) for entries, _, _ in CASES.values()] + [problems.example_1()]
    )
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(dominant_eigenvalue)))(batch)
    for tensor, value, gradient in zip(batch, values, slopes, strict=True):
        np.testing.assert_allclose(value, dominant_eigenpair(tensor).value, rtol=1e-13)
        np.testing.assert_allclose(gradient, gradient_of(tensor), atol=1e-12)
        np.testing.assert_allclose(gradient[diagonal_of(tensor)].sum(), 1)


def test_the_gradient_at_a_tie_is_a_subgradient():
    tensor = dense_of(CASES["tie that feeds"][0], 3, 3)
    gradient, rng = gradient_of(tensor), np.random.default_rng(0)
    for change in rng.normal(size=(20, 3)):
        moved = tensor.copy()
        moved[diagonal_of(tensor)] += change
        assert dominant_eigenpair(moved).upper >= 2 + gradient[diagonal_of(tensor)] @ change


def test_a_block_with_a_huge_diagonal_may_feed_one_of_slightly_greater_eigenvalue():
    """The first block ties with the last within rounding. It feeds one whose λ is between them."""
    matrix = np.zeros((5, 5))
    matrix[:2, :2], matrix[2:4, 2:4] = [[-1e9, 1e9], [1e9, -1e9]], [[-1, 1 + 1e-4], [1, -1]]
    matrix[2, 0], matrix[4, 4] = 1, 1e-4
    pair = dominant_eigenpair(matrix)
    assert_holds(pair, 1e-4)
    np.testing.assert_allclose(matrix[2:] @ pair.vector, pair.value * pair.vector[2:], atol=1e-12)


@pytest.mark.path
def test_a_reducible_matrix_has_its_exact_gradient_in_every_entry():
    matrix = np.triu(np.random.default_rng(0).random((6, 6)))
    matrix[3, 2] = 5  # the dominant block is in the middle: it both feeds and is fed
    values, right = np.linalg.eig(matrix)
    k = values.real.argmax()
    np.testing.assert_allclose(
        gradient_of(matrix), np.outer(np.linalg.inv(right)[k], right[:, k]).real, atol=1e-12
    )


def test_one_dominant_block_has_its_exact_gradient():
    tensor = dense_of({**CASES["feeds a node"][0], (0, 0, 1): 0.3, (2, 2, 1): 1}, 3, 3)
    direction = np.random.default_rng(0).random(tensor.shape) * (tensor > 0)
    expected = central_difference(lambda t: dominant_eigenpair(t).value, tensor, direction)
    np.testing.assert_allclose((gradient_of(tensor) * direction).sum(), expected, rtol=1e-8)


def test_a_vector_beyond_the_range_of_floats():
    """A path that is similar to a symmetric one, whose components differ by factors of 1e150."""
    matrix = np.diag(np.full(5, 2.0**-500), -1) + np.diag(np.full(5, 2.0**500), 1)
    assert_holds(dominant_eigenpair(matrix), 2 * np.cos(np.pi / 7), rtol=1e-13)
    mode = np.sin(np.arange(1, 7) * np.pi / 7) / np.sqrt(3.5)
    gradient = gradient_of(matrix)
    assert np.isfinite(gradient).all()
    np.testing.assert_allclose(gradient * matrix, np.outer(mode, mode) * (matrix > 0), rtol=1e-11)


def test_the_gradient_of_a_localised_matrix_is_right_in_its_tiny_entries():
    matrix = 1e-7 * (np.eye(6, k=1) + np.eye(6, k=-1)) - np.diag(np.arange(6.0))
    vector = dominant_eigenpair(matrix).vector
    np.testing.assert_allclose(vector[1:] / vector[:-1], 1e-7 / np.arange(1, 6), rtol=1e-10)
    np.testing.assert_allclose(gradient_of(matrix), np.outer(vector, vector), rtol=1e-10)


def test_the_gradient_checker_detects_wrong_gradients():
    matrix = np.eye(6, k=1) - np.diag([0.5, 1, 1, 1, 1, 1])
    vector, right = np.eye(6)[0], np.outer(2.0 ** np.arange(6), np.eye(6)[0])
    assert gradients.fault(matrix, -0.5, vector, right, 1e-11) is None
    for factor in (0, 1 + 1e-6):
        wrong = right * np.where(np.arange(6) > 3, factor, 1)[:, None]
        assert "fails in a column" in gradients.fault(matrix, -0.5, vector, wrong, 1e-11)


def check_random_tensors(order, n, dtype, rtol):
    rng = np.random.default_rng(order)
    both = jax.jit(jax.grad(lambda t: ((pair := dominant_eigenpair(t)).value, pair), has_aux=True))
    for _ in range(150):
        tensor, _ = generators.random_tensor(rng, order, n, dtype)
        gradient, pair = both(tensor)
        assert pair.value.dtype == pair.vector.dtype == gradient.dtype == dtype
        assert_right(tensor, pair, rtol)
        # At a zero entry the true derivative can lie beyond the dtype's range.
        assert (gradient >= 0).all() and np.isfinite(gradient[tensor != 0]).all()
        found = float(pair.value), np.asarray(pair.vector), np.asarray(gradient)
        with np.errstate(all="ignore"):
            assert gradients.fault(tensor, *found, rtol) is None


@pytest.mark.parametrize(("order", "n"), [(2, 30), (3, 8), (5, 4)])
@pytest.mark.slow
def test_hard_tensors(order, n):
    check_random_tensors(order, n, np.float64, 1e-11)


@pytest.fixture
def strict_float32():
    with (
        enable_x64(False),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.debug_nans(True),
    ):
        yield


@pytest.mark.usefixtures("strict_float32")
class TestFloat32:
    @pytest.mark.parametrize(("order", "n"), [(2, 70), (3, 8)])
    @pytest.mark.slow
    def test_hard_tensors(self, order, n):
        check_random_tensors(order, n, np.float32, 1e-4)

    @pytest.mark.parametrize("solver", [jaxeig.ClassicHomotopy(), jaxeig.PowerIteration()])
    def test_the_other_solvers(self, solver):
        tensor = problems.example_1().astype(np.float32)
        assert_right(tensor, dominant_eigenpair(tensor, solver), 1e-4)

    @pytest.mark.parametrize("method", ["sparse", "krylov"])
    @pytest.mark.path
    def test_a_long_ring_and_its_gradient(self, method):
        weights, nodes = (
            np.random.default_rng(0).uniform(0.1, 1, 400).astype(np.float32),
            np.arange(400),
        )
        indices = np.stack([nodes, (nodes + 1) % 400, (nodes + 1) % 400], 1)
        value, gradient = jax.jit(
            jax.value_and_grad(
                lambda w: dominant_eigenvalue(
                    jaxeig.SparseTensor(indices, w, 400), jaxeig.Homotopy(linear_solver=method)
                )
            )
        )(weights)
        truth = np.exp(np.log(weights.astype(float)).mean())
        np.testing.assert_allclose(value, truth, rtol=1e-5)
        np.testing.assert_allclose(gradient, truth / 400 / weights, rtol=1e-3)

    @pytest.mark.slow
    def test_a_hypergraph_of_high_order(self):
        """Every node has degree 3, so λ = 3 and the vector is constant."""
        edges = [range(24), *([k, (k + 1) % 24] for k in range(24))]
        pair = dominant_eigenpair(
            jaxeig.Hypergraph.from_edges(edges), initial=np.arange(1.0, 25) ** 3
        )
        assert_holds(pair, 3, rtol=1e-5)

    @pytest.mark.slow
    def test_allocation(self):
        matrix = np.ones((4, 4), np.float32)
        np.testing.assert_allclose(jaxeig.allocate(matrix, 2.0).value, 3.5, rtol=1e-3)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -1.0])
@pytest.mark.path
def test_an_invalid_member_does_not_affect_the_rest_of_its_batch(bad):
    batch = np.stack([problems.example_1(), problems.example_1(), problems.example_2()])
    batch[1, 0, 1, 2] = bad
    slopes, pairs = solve_batch(batch)
    assert np.isnan(pairs.value[1]) and not slopes[1].any()
    result = RESULTS.negative_entry if bad < 0 else RESULTS.nonfinite_entry
    assert list(jax.vmap(lambda r: r == result)(pairs.result)) == [False, True, False]
    assert pairs.stats["sweeps"][1] == pairs.stats["newton_steps"][1] == 0
    for k in (0, 2):
        np.testing.assert_allclose(pairs.value[k], dominant_eigenpair(batch[k]).value, rtol=1e-14)
        np.testing.assert_allclose(slopes[k], gradient_of(batch[k]), rtol=1e-12)


@jax.jit
def solve_batch(batch):
    def total(batch):
        pairs = jax.vmap(lambda t: dominant_eigenpair(t, throw=False))(batch)
        return jnp.sum(pairs.value), pairs

    return jax.grad(total, has_aux=True)(batch)

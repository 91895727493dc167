import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from helpers import central_difference, slow
from support import problems

import jaxeig
from jaxeig import dominant_eigenpair, dominant_eigenvalue
from jaxeig._eigen.derivatives import implicit
from jaxeig._linear import dense
from jaxeig._runtime import programs


@pytest.mark.parametrize("order", [2, 3, slow(4), slow(5)])
def test_value_and_vector_to_second_order(order):
    tensor = problems.uniform(order, 3)
    first, second = np.random.default_rng(1).normal(size=(2, *tensor.shape)) * tensor

    def output(tensor):
        pair = dominant_eigenpair(tensor)
        return jnp.append(pair.value, pair.vector)

    @jax.jit
    def derivatives(tensor):
        (value, slope), (_, curvature) = jax.jvp(
            lambda t: jax.jvp(output, (t,), (first,)), (tensor,), (second,)
        )
        return jnp.stack([value, slope, curvature])

    _, slope, curvature = derivatives(tensor)
    np.testing.assert_allclose(slope, central_difference(derivatives, tensor, first)[0], atol=1e-7)
    np.testing.assert_allclose(
        curvature, central_difference(derivatives, tensor, second)[1], atol=1e-7
    )


TENSOR = problems.example_1()
DIRECTION = np.random.default_rng(0).normal(size=TENSOR.shape)
gradient_of = jax.jit(jax.grad(dominant_eigenvalue))


@pytest.mark.parametrize(
    "solver", [jaxeig.Homotopy(), jaxeig.ClassicHomotopy(), jaxeig.PowerIteration()]
)
def test_the_gradient_is_implicit_whatever_the_solver(solver):
    expected = central_difference(lambda t: dominant_eigenpair(t).value, TENSOR, DIRECTION, 1e-3)
    gradient = jax.grad(dominant_eigenvalue)(TENSOR, solver)
    np.testing.assert_allclose((gradient * DIRECTION).sum(), expected, rtol=1e-7)


@pytest.mark.parametrize(
    "second", [jax.hessian, lambda f: jax.jacrev(jax.grad(f)), lambda f: jax.jacfwd(jax.jacfwd(f))]
)
@pytest.mark.slow
def test_second_derivatives_of_the_custom_vjp(second):
    hessian = jax.jit(second(dominant_eigenvalue))(TENSOR)
    expected = central_difference(gradient_of, TENSOR, DIRECTION, 1e-3)
    np.testing.assert_allclose(np.tensordot(hessian, DIRECTION, 3), expected, atol=1e-8)


def test_the_vector_in_reverse_mode():
    jacobian = jax.jit(jax.jacrev(lambda t: dominant_eigenpair(t).vector))(TENSOR)
    expected = central_difference(lambda t: dominant_eigenpair(t).vector, TENSOR, DIRECTION, 1e-3)
    np.testing.assert_allclose(np.tensordot(jacobian, DIRECTION, 3), expected, atol=1e-8)


@pytest.mark.slow
def test_the_gradient_of_large_irreducible_and_reducible_matrices():
    rng, n = np.random.default_rng(0), 120
    mixed, half = rng.random((n, n)), np.arange(n) < n // 2
    ring = np.roll(np.diag(rng.uniform(1, 2, n)), 1, axis=1)
    fed = mixed * (half[:, None] <= half) * (1 + half)
    for matrix in (mixed, mixed - np.diag(mixed.sum(axis=1)), ring, fed, fed.T):
        values, right = np.linalg.eig(matrix)
        k = values.real.argmax()
        expected = np.outer(np.linalg.inv(right)[k], right[:, k]).real
        np.testing.assert_allclose(gradient_of(matrix), expected, rtol=1e-9, atol=1e-13)


def test_the_gradient_is_accurate_on_nodes_where_x_is_zero():
    """Node 0 dominates, so x is 0 on the others, and w solves a triangular system."""
    rng, n = np.random.default_rng(0), 120
    matrix = np.triu(10 ** rng.uniform(-12, 3, (n, n)) * (rng.random((n, n)) < 0.1), 1)
    matrix[0, 0], w = 1, np.eye(n)[0]
    for j in range(1, n):
        w[j] = w[:j] @ matrix[:j, j]
    shuffled = np.ix_(*[rng.permutation(n)] * 2)
    expected = np.outer(w, np.eye(n)[0])
    np.testing.assert_allclose(gradient_of(matrix[shuffled]), expected[shuffled], rtol=1e-12)


@jax.jit
def gradient_of_a_ratio(matrix):
    return jax.grad(lambda a: jnp.divide(*dominant_eigenpair(a).vector[:2]))(matrix)


@pytest.mark.slow
def test_the_vectors_derivative_when_the_value_almost_equals_a_diagonal_entry():
    """x₀ / x₁ is (λ - a₁₁) / a₁₀, and λ is a₀₀ to 20 digits."""
    matrix = np.zeros((4, 4))
    matrix[:2, :2] = [[3, 1e-20], [6, 0]]
    gradient = gradient_of_a_ratio(matrix)
    np.testing.assert_allclose(gradient[:2, :2], [[1 / 6, 1 / 3], [-1 / 12, -1 / 6]], rtol=1e-12)


def test_the_vectors_derivative_survives_an_overflow_where_x_is_zero():
    matrix = np.zeros((4, 4))
    matrix[0, 0], matrix[1, 0], matrix[1, 2], matrix[2, 3] = 1, 1, 1e200, 1e200
    gradient = gradient_of_a_ratio(matrix)
    np.testing.assert_allclose(gradient[:2, :2], [[1, 1], [-1, -1]], rtol=1e-12)
    assert not np.isnan(gradient).any()


def test_a_scale_has_no_effect_in_a_row_that_is_never_fed():
    tensor = np.zeros((3, 3, 3))
    tensor[0, 0, 0], tensor[1, 2, 2] = 1e-200, 1e200

    def value(scale):
        return dominant_eigenvalue(jaxeig.scale_rows(tensor, scale))

    np.testing.assert_allclose(jax.grad(value)(np.ones(3)), [1e-200, 0, 0], rtol=1e-12)


def test_both_modes_go_through_the_custom_vjp(monkeypatch):
    """Doubling what its backward pass returns doubles the derivative, whichever mode takes it."""
    backward = implicit._backward
    monkeypatch.setattr(implicit._eigenvalue, "bwd", lambda *a: backward(*a[:-1], 2 * a[-1]))
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    expected = central_difference(lambda t: dominant_eigenpair(t).value, TENSOR, DIRECTION, 1e-3)
    forward = jax.jvp(dominant_eigenvalue, (TENSOR,), (DIRECTION,))[1]
    reverse = (jax.grad(dominant_eigenvalue)(TENSOR) * DIRECTION).sum()
    np.testing.assert_allclose([forward, reverse], 2 * expected, rtol=1e-7)


@pytest.mark.slow
def test_optimistix_fits_a_parameter_by_forward_mode():
    """The eigenvalue of a two-cycle is the geometric mean of its rates."""

    def residual(rate, _):
        return dominant_eigenvalue(jnp.array([[0, jnp.exp(rate)], [4, 0]])) - 6

    solver = optimistix.LevenbergMarquardt(rtol=1e-10, atol=1e-10)
    fitted = optimistix.least_squares(residual, solver, jnp.array(0.0)).value
    np.testing.assert_allclose(np.exp(fitted), 9, rtol=1e-9)


def stages(n, dtype):
    """Return a chain whose first stage is the slowest, and the first column of its gradient."""
    matrix = (np.eye(n, k=1) - np.eye(n)).astype(dtype)
    matrix[0, 0] += 0.01
    return matrix, (np.longdouble(matrix[0, 0]) + 1) ** -np.arange(n)


@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.parametrize(
    ("n", "dtype", "rtol"), [(11, "float32", 1e-4), (40, "float32", 1e-4), (200, "float64", 1e-11)]
)
@pytest.mark.slow
def test_zero_entries_keep_their_gradient_beside_others_that_overflow(kind, n, dtype, rtol):
    matrix, truth = stages(n, dtype)
    if kind == "dense":
        found = gradient_of(matrix)[:, 0]
    else:
        indices = np.argwhere((matrix != 0) | (np.arange(n) == 0))
        value = jax.jit(jax.grad(lambda v: dominant_eigenvalue(jaxeig.SparseTensor(indices, v, n))))
        found = value(matrix[tuple(indices.T)])[indices[:, 1] == 0]
    in_range = truth < np.finfo(dtype).max / 8
    np.testing.assert_allclose(found[in_range], truth[in_range].astype(float), rtol=rtol)
    assert (found[~in_range] >= np.finfo(dtype).max / 8).all()


def test_the_vectors_gradient_in_zero_entries_beside_others_that_overflow():
    """Entry (k, 0) feeds stage k, and its effect on stage 1 is divided k times by λ - d."""
    matrix, truth = stages(30, "float32")
    found = jax.jit(jax.grad(lambda a: dominant_eigenpair(a).vector[1]))(matrix)
    np.testing.assert_allclose(found[1:15, 0], truth[1:15].astype(float), rtol=1e-4)
    assert not np.isnan(found).any()


def test_a_row_keeps_its_gradient_where_its_share_of_the_diagonal_underflows():
    """The matrix is symmetric, so its gradient is x xᵀ, and x falls to 1e-200."""
    matrix = 1e-40 * (np.eye(6, k=1) + np.eye(6, k=-1)) - np.diag(np.arange(6.0))
    x = np.cumprod([1, *1e-40 / np.arange(1, 6)])
    np.testing.assert_allclose(gradient_of(matrix), np.outer(x, x), rtol=1e-10, atol=1e-305)


def test_one_adjoint_solve_and_none_for_a_symmetric_tensor(monkeypatch):
    def eliminations(function, tensor):
        calls, inverse = [], dense.inverse_of_m_matrix
        with monkeypatch.context() as patch:
            patch.setattr(dense, "inverse_of_m_matrix", lambda m: calls.append(m) or inverse(m))
            jax.eval_shape(function, tensor)
        return len(calls)

    gradient, graph = eqx.filter_grad(dominant_eigenvalue), [(0, 1, 2), (1, 2, 3)]
    assert eliminations(dominant_eigenvalue, jnp.ones((13, 13, 13))) == 0
    assert eliminations(gradient, jnp.ones((13, 13, 13))) == 1
    assert eliminations(gradient, jaxeig.Hypergraph.from_edges(graph)) == 0


@pytest.mark.parametrize(
    "function",
    [
        dominant_eigenvalue,
        lambda tensor: jaxeig.left_eigenvector(tensor)[0],
        lambda tensor: jaxeig.reproduction_number(tensor, tensor - 9).value,
    ],
)
@pytest.mark.slow
def test_a_program_contains_the_tracker_once(function):
    """Only the tracker calls LAPACK on a system with a row for each node."""
    text = jax.jit(jax.value_and_grad(function)).lower(TENSOR).compile().as_text()
    assert len(re.findall(rf'= \(f64\[{len(TENSOR)},.*target="lapack_dgetrf', text)) == 1


class Model(eqx.Module):
    logs: jax.Array
    name: str

    def __call__(self, shift, guess):
        return dominant_eigenpair(jaxeig.add_diagonal(jnp.exp(self.logs), shift), initial=guess)


@pytest.mark.slow
def test_grad_of_vmap_of_scan_in_a_module():
    def loss(model, shifts):
        def step(guess, shift):
            pair = model(shift, guess)
            return pair.vector, pair.value

        return jax.vmap(lambda row: jax.lax.scan(step, jnp.ones(3), row)[1])(shifts).mean()

    model = Model(jnp.log(np.abs(TENSOR)), "model")
    value, gradient = eqx.filter_jit(eqx.filter_value_and_grad(loss))(
        model, jnp.array([[1.0, 2], [-4, 1]])
    )
    np.testing.assert_allclose(value, dominant_eigenpair(np.abs(TENSOR)).value)
    np.testing.assert_allclose(gradient.logs, gradient_of(np.abs(TENSOR)) * np.abs(TENSOR))


def test_new_values_never_recompile(caplog):
    solve = jax.jit(dominant_eigenpair)
    for tensor in (TENSOR, 0 * TENSOR):  # between them, these reach every stage
        dominant_eigenpair(tensor)
    solve(np.asarray(TENSOR))
    with jax.log_compiles():
        for tensor in (2 * TENSOR, problems.example_2(), 0 * TENSOR):
            dominant_eigenpair(tensor, jaxeig.Homotopy())
            solve(np.asarray(tensor))
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text

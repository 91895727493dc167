"""`AcceleratedPower` is right or fails openly, and so is its gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_holds, central_difference, exact_eigenvalue, slow
from stress import dense
from support import networks

import jaxeig
from jaxeig import RESULTS

SOLVER = jaxeig.AcceleratedPower()


def value(tensor, throw=True):
    return jaxeig.dominant_eigenvalue(tensor, SOLVER, throw=throw)


def by_numpy(matrix):
    """The eigenvalue, the right vector and the left vector, each of which sums to 1."""
    (values, right), (others, left) = np.linalg.eig(matrix), np.linalg.eig(matrix.T)
    x, w = right[:, values.real.argmax()].real, left[:, others.real.argmax()].real
    return values.real.max(), x / x.sum(), w / w.sum()


MATRICES = {
    "positive": [[1, 2, 3], [4, 5, 6], [7, 8, 10]],
    "periodic": [[0, 2, 0], [0, 0, 3], [4, 0, 0]],
    "an age that does not breed": [[0, 3, 0], [0.5, 0, 0], [0, 0.8, 0]],
    "a defective lesser eigenvalue": [[-1, 0, 0], [2, -1, 0], [0, 3, 0.5]],
    "compartments": [[-3, 0, 0], [3, -0.1, 0], [0, 0.1, -2]],
    "diagonal": [[-1, 0, 0], [0, 2, 0], [0, 0, 1.999]],
    "entries of unlike scales": [[0, 1e6, 0], [1e-6, 0, 1], [0, 2, -1]],
}
with_gradient = jax.jit(jax.value_and_grad(value))


@pytest.mark.parametrize("name", MATRICES)
def test_small_matrices_and_their_gradients(name):
    matrix = np.array(MATRICES[name], float)
    assert_holds(jaxeig.dominant_eigenpair(matrix, SOLVER), exact_eigenvalue(matrix))
    _, x, w = by_numpy(matrix)
    np.testing.assert_allclose(with_gradient(matrix)[1], np.outer(w, x) / (w @ x), 1e-9, 1e-300)
    np.testing.assert_allclose(jaxeig.left_eigenvector(matrix, SOLVER), w, 1e-9, 1e-300)


@pytest.mark.parametrize("matrix", [np.eye(3), np.eye(3, k=1), np.eye(3) + np.eye(3, k=1)])
def test_a_repeated_eigenvalue_fails_openly(matrix):
    pair = jaxeig.dominant_eigenpair(matrix, SOLVER, throw=False)
    assert pair.result == RESULTS.not_converged and np.isnan(pair.value)
    assert pair.lower <= matrix[0, 0] <= pair.upper
    with pytest.raises(RuntimeError, match="Homotopy"):
        value(matrix)
    np.testing.assert_array_equal(jax.grad(value)(matrix, False), 0)


def test_invalid_input_is_named():
    with pytest.raises(ValueError, match=r"entry \(0, 1\) is -1"):
        value(-np.eye(3, k=1))
    with pytest.raises(ValueError, match="max_steps"):
        jaxeig.AcceleratedPower(max_steps=0)


@pytest.mark.parametrize("shape", [(3, 3), (3, 3, 3)])
@pytest.mark.slow
def test_other_derivatives_match_differences(shape):
    tensor, direction = np.random.default_rng(0).random((2, *shape))

    def outputs(tensor):
        return jnp.append(jaxeig.dominant_eigenpair(tensor, SOLVER).vector, jax.grad(value)(tensor))

    outputs = jax.jit(outputs)
    _, change = jax.jvp(outputs, (tensor,), (direction,))
    np.testing.assert_allclose(change, central_difference(outputs, tensor, direction), atol=1e-8)


def test_a_large_network_and_its_gradient():
    indices, values, n = networks.well_mixed(300, np.random.default_rng(0))
    matrix = np.zeros((n, n))
    np.add.at(matrix, tuple(indices.T), values)
    truth, x, w = by_numpy(matrix)
    found, gradient = jax.value_and_grad(lambda v: value(jaxeig.SparseTensor(indices, v, n)))(
        values
    )
    np.testing.assert_allclose(found, truth, 1e-11)
    np.testing.assert_allclose(gradient, w[indices[:, 0]] * x[indices[:, 1]] / (w @ x), 1e-8)


def test_a_gradient_that_does_not_converge_fails_openly():
    rates = np.random.default_rng(0).uniform(0.5, 1, 200)
    generator = rates[:, None] * (np.roll(np.eye(200), 1, 1) - np.eye(200))  # x is all ones

    def hurried(matrix, throw):
        return jaxeig.dominant_eigenvalue(matrix, jaxeig.AcceleratedPower(max_steps=1), throw=throw)

    found, gradient = jax.value_and_grad(hurried)(generator + np.eye(200) / 2, False)
    assert np.isclose(found, 0.5)
    # On a cycle every node carries the same flux, whereas the sweeps start from the rates.
    assert np.isnan(gradient).all()
    with pytest.raises(Exception, match="Homotopy"):
        jax.grad(hurried)(generator + np.eye(200) / 2, True).block_until_ready()


@pytest.mark.slow
def test_r0_and_its_gradient():
    gain, transitions = np.array([[0, 3.0], [0, 0]]), np.array([[-2.0, 0], [2, -0.5]])
    r0, gradient = jax.value_and_grad(
        lambda gain: jaxeig.reproduction_number(gain, transitions, SOLVER).value
    )(gain)
    np.testing.assert_allclose([r0, gradient[0, 1]], [6, 2], 1e-10)


def test_minimize_eigenvalue_takes_it():
    def build(share):
        return jnp.array([[-share, 1], [1, share - 1]])

    found = jaxeig.minimize_eigenvalue(build, 0.1, optax.sgd(1.0), steps=50, solver=SOLVER)
    np.testing.assert_allclose([found.params, found.history[-1]], 0.5, 1e-6)


@pytest.mark.parametrize("precision", ["float64", slow("float32")])
@pytest.mark.parametrize("shape", [(2, 6), (3, 4)])
def test_hard_tensors_are_never_wrong(precision, shape):
    (counts,) = dense.run("AcceleratedPower", precision, *shape, 8000, seed=1).values()
    assert counts["right"] > counts.total() / 5 and not counts["wrong"]


@pytest.mark.parametrize("shape, entry", [((1, 1), 0.0), ((1, 1), -2.0), ((1, 1, 1), 3.0)])
def test_one_node(shape, entry):
    assert jax.value_and_grad(value)(np.full(shape, entry)) == (entry, 1)


@pytest.mark.slow
def test_the_vector_has_no_derivative_at_a_tie():
    tensor = np.kron(np.eye(2), np.random.default_rng(0).random((80, 80)))
    with pytest.raises(Exception, match="Several blocks share"):
        jax.grad(lambda t: jaxeig.dominant_eigenpair(t, SOLVER).vector[0])(
            tensor
        ).block_until_ready()

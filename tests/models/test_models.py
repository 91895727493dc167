"""`minimize_eigenvalue` and `StableTensor`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxeig
from jaxeig import dominant_eigenpair


def valley(params):
    """λ = e^p + e^-p, which is least at 0."""
    return jnp.exp(params["p"]) * jnp.ones((2, 2)) / 2 + jnp.exp(-params["p"]) * jnp.eye(2)


@pytest.mark.parametrize(
    ("optimizer", "project", "first", "best"),
    [
        (optax.sgd(0.3), lambda params: {**params, "p": jnp.clip(params["p"], 0.5, 1)}, 1, 0.5),
        (optax.lbfgs(), None, 2, 0),
    ],
)
def test_minimize_eigenvalue(optimizer, project, first, best):
    start = {"p": 2.0, "name": "x"}
    found = jaxeig.minimize_eigenvalue(valley, start, optimizer, project=project, steps=40)
    params, history = found
    np.testing.assert_allclose([history[0], found.value], 2 * np.cosh([first, best]))
    np.testing.assert_allclose(params["p"], best, atol=1e-6)
    assert history.shape == (41,) and params["name"] == "x"


@pytest.mark.parametrize("indices", [None, [[0, 1, 2], [1, 0, 0], [2, 1, 1], [1, 1, 1]]])
@pytest.mark.slow
def test_a_stable_tensor_stays_stable_in_training(indices):
    """The data come from an unstable system, so training pushes against the margin."""
    model = jaxeig.StableTensor(3, 3, -0.1, indices=indices, key=jax.random.key(0))
    states, optimizer = jax.random.uniform(jax.random.key(1), (32, 3)), optax.adam(0.2)

    def loss(model):
        return jnp.mean(
            (jax.vmap(lambda x: jaxeig.contract(model(), x))(states) - states[:, ::-1] ** 2) ** 2
        )

    @eqx.filter_jit
    def step(model, moments):
        value, gradient = eqx.filter_value_and_grad(loss)(model)
        updates, moments = optimizer.update(gradient, moments)
        return eqx.apply_updates(model, updates), moments, value

    moments, losses, values = optimizer.init(eqx.filter(model, eqx.is_inexact_array)), [], []
    for _ in range(150):
        model, moments, value = step(model, moments)
        losses.append(value)
        values.append(dominant_eigenpair(model()).upper)
    assert losses[-1] < losses[0] and values[-1] > -0.11 and max(values) <= -0.1

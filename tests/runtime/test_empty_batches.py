"""Every function that works under `vmap` takes a batch of no members."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import slow

import jaxeig


def ring(matrix):
    """A sparse matrix that is large enough for the host."""
    pairs = (np.arange(200)[:, None] + [0, 1]) % 200
    return jaxeig.SparseTensor(pairs, jnp.resize(matrix, 200), 200)


CALLS = {
    "absorption": lambda a: jaxeig.absorption(a, [0]).time,
    "add_diagonal": lambda a: jaxeig.add_diagonal(a, 1.0).diagonal(),
    "allocate": lambda a: jaxeig.allocate(a, 1.0).amounts,
    "as_tensor": lambda a: jaxeig.as_tensor(a).diagonal(),
    "contract": lambda a: jaxeig.contract(a, jnp.ones(jaxeig.as_tensor(a).dim)),
    "dominant_eigenpair": lambda a: jaxeig.dominant_eigenpair(a).vector,
    "dominant_eigenvalue": jaxeig.dominant_eigenvalue,
    "left_eigenvector": jaxeig.left_eigenvector,
    "minimize_eigenvalue": lambda a: (
        jaxeig.minimize_eigenvalue(lambda p: jaxeig.scale_rows(a, p), 1.0, optax.sgd(0.1)).value
    ),
    "minimum_budget": lambda a: jaxeig.minimum_budget(a, 0.5, effect="vaccination").amounts,
    "quasi_stationary": lambda a: jaxeig.quasi_stationary(a, [0]).distribution,
    "resolvent": lambda a: jaxeig.resolvent(a, jnp.ones(jaxeig.as_tensor(a).dim), 9.0),
    "reproduction_number": lambda a: jaxeig.reproduction_number(a, -1.0).value,
    "scale_rows": lambda a: jaxeig.scale_rows(a, 2.0).diagonal(),
    "stationary_distribution": jaxeig.stationary_distribution,
    "vector_bounds": lambda a: jaxeig.vector_bounds(a, left=True)[0],
}
_SLOW = "allocate", "minimize_eigenvalue", "minimum_budget", "reproduction_number", "vector_bounds"


def test_every_public_function_is_listed():
    functions = {name for name in jaxeig.__all__ if inspect.isfunction(getattr(jaxeig, name))}
    assert set(CALLS) == functions - {"centrality", "load"}  # these two return Python objects


@pytest.mark.parametrize("build", [jnp.asarray, slow(ring)])
@pytest.mark.parametrize("name", [slow(name) if name in _SLOW else name for name in CALLS])
def test_an_empty_batch_gives_empty_values_and_gradients(name, build):
    def member(matrix):
        output, pullback = jax.vjp(lambda a: CALLS[name](build(a)), matrix)
        return output, pullback(output)[0]

    output, gradient = jax.jit(jax.vmap(member))(jnp.ones((0, 3, 3)))
    assert len(np.asarray(output)) == 0 and gradient.shape == (0, 3, 3)


@pytest.mark.parametrize("shape", [(0,), (2, 0), (0, 2)])
def test_an_empty_batch_outside_jit(shape):
    function = jaxeig.stationary_distribution
    for _ in shape:
        function = jax.vmap(function)
    assert function(jnp.ones((*shape, 3, 3))).shape == (*shape, 3)

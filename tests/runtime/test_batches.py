"""Under `vmap`, each member gets the answer and the gradient that it would get alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import generators, problems
from support.gradients import fault as gradient_fault

import jaxeig
from jaxeig._runtime import batches
from jaxeig._runtime.host import on_host


def solve(tensor):
    def value(tensor):
        pair = jaxeig.dominant_eigenpair(tensor, throw=False)
        return pair.value, pair

    return jax.grad(value, has_aux=True)(tensor)


@pytest.mark.slow
def test_a_mixed_batch_under_nested_vmap(monkeypatch):
    monkeypatch.setattr(batches, "_CHUNK_ELEMENTS", 2**12)
    rng, tensors = np.random.default_rng(0), problems.uniform(3, 4, batch=(3, 67))
    kinds = {}
    for place in map(tuple, np.argwhere(rng.random((3, 67)) < 0.7)):
        tensors[place], kinds[place] = generators.random_tensor(rng, 3, 4)
    tensors[0, 0, 0, 1, 2], tensors[2, 66, 1, 1, 0] = np.nan, -1
    gradients, pairs = jax.device_get(jax.jit(jax.vmap(jax.vmap(solve)))(tensors))
    assert 30 < (pairs.stats["steps"] > 0).sum() < 150
    alone = jax.jit(solve)
    for place in np.ndindex(3, 67):
        gradient, pair = jax.device_get(alone(tensors[place]))
        assert pairs.result._value[place] == pair.result._value
        width = np.nan_to_num(pair.upper - pair.lower)
        np.testing.assert_allclose(pairs.value[place], pair.value, rtol=0, atol=2 * width)
        np.testing.assert_array_equal(pairs.vector[place] > 0, pair.vector > 0)
        if pair.result == jaxeig.RESULTS.successful:
            found = pairs.value[place], pairs.vector[place], gradients[place]
            assert gradient_fault(tensors[place], *found, 1e-11) is None
        # Near a tie, rounding decides how the gradient is shared between the blocks.
        if pair.stats["steps"] == 0 and "twins" not in kinds.get(place, ""):
            np.testing.assert_allclose(gradients[place], gradient, rtol=1e-8, atol=1e-12)


@pytest.mark.slow
def test_a_shared_tensor_with_batched_guesses():
    tensor, guesses = problems.two_clusters(6), np.random.default_rng(0).random((5, 6))
    pairs = jax.vmap(lambda x: jaxeig.dominant_eigenpair(tensor, initial=x))(guesses)
    np.testing.assert_allclose(pairs.vector, [jaxeig.dominant_eigenpair(tensor).vector] * 5, 1e-7)


@pytest.mark.parametrize("shape", [(0,), (1,), (1000,), (7, 90), (3, 1, 50)])
def test_only_the_unfinished_members_are_worked_on(shape):
    calls = []

    def work(x, offset):
        return on_host(lambda x: calls.append(1) or x, lambda x: x, x, like=x) * 2 + offset

    def member(x, offset):
        return batches.unless(x % 100 != 1, -x, work, x, offset)

    function = jax.vmap(member, (0, None))
    for _ in shape[1:]:
        function = jax.vmap(function)
    x, offsets = np.arange(np.prod(shape)).reshape(shape), np.arange(np.prod(shape[:-1], dtype=int))
    offsets = offsets.reshape(shape[:-1])
    expected = np.where(x % 100 == 1, 2 * x + offsets[..., None], -x)
    np.testing.assert_array_equal(jax.jit(function)(x, offsets), expected)
    assert len(calls) == (x % 100 == 1).sum()


@pytest.mark.parametrize("count", [0, 1, 11])
def test_chunks_of_a_nested_batch(count, monkeypatch):
    monkeypatch.setattr(batches, "_CHUNK_ELEMENTS", 40)

    def total(x, y):
        return batches.in_chunks(lambda x, y: lax.cumsum(x * y, axis=0), x, y)

    x, y = np.random.default_rng(0).random((2, count, 3))
    found = jax.vmap(jax.vmap(total, (0, None)), (None, 0))(x, y)
    np.testing.assert_allclose(found, jnp.cumsum(y[:, None] * x[None], axis=2))

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import problems

import jaxeig
from jaxeig import RESULTS, Hypergraph, SparseTensor, dominant_eigenpair

GOOD = problems.example_1()


@pytest.mark.parametrize(
    ("tensor", "message"),
    [
        (np.ones((2, 3)), "one length"),
        (np.ones(3), "order 2 or more"),
        (1.0, "order 2 or more"),
        (np.ones((0, 0)), "empty"),
        (np.ones((2, 2), complex), "complex"),
        ([[1, 2], [3]], "ragged"),
        ("matrix.npy", "array of real numbers"),
        (None, "array of real numbers"),
        (np.ma.masked_equal(np.eye(2), 0), "masked"),
    ],
)
def test_a_malformed_tensor_raises_at_once(tensor, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dominant_eigenpair(tensor, throw=False)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxeig.Homotopy(rtol=0), "rtol must be"),
        (lambda: jaxeig.Homotopy(max_steps=1.5), "max_steps must be an integer"),
        (lambda: jaxeig.ClassicHomotopy(beta=1), "beta must be"),
        (lambda: jaxeig.ClassicHomotopy(a=[1, 0]), "a must be a positive"),
        (lambda: jaxeig.PowerIteration(np.nan), "shift must be finite"),
        (lambda: dominant_eigenpair(GOOD, jaxeig.Homotopy), "solver must be an instance"),
        (
            lambda: dominant_eigenpair(GOOD, jaxeig.ClassicHomotopy(b=[1, 1])),
            "b must be a scalar or have length 3",
        ),
        (lambda: dominant_eigenpair(GOOD, initial=[1, 1]), "initial must have length 3"),
        (lambda: dominant_eigenpair(GOOD, initial=[1, -1, 1]), "`initial` has an entry"),
        (lambda: jaxeig.contract(GOOD, [1, 2]), "x must have length 3"),
        (lambda: jaxeig.add_diagonal(GOOD, [1, 2]), "d must be a scalar or have length 3"),
        (lambda: SparseTensor([[0, 2]], [1], 2), r"indices\[0\] = \(0, 2\) is outside"),
        (lambda: SparseTensor([[0, -1]], [1], 2), "outside the range"),
        (lambda: SparseTensor([[0, 2**32]], [1], 2), "outside the range"),
        (lambda: SparseTensor([[0.5, 1]], [1], 2), "must be integers"),
        (lambda: SparseTensor([[0, 1]], [1, 2], 2), "values needs shape"),
        (lambda: SparseTensor([[0, 1]], [1], 10**12), "above the limit"),
        (lambda: Hypergraph.from_edges(["ab"]), "Edge 0 must be a collection"),
        (lambda: Hypergraph.from_edges([[1, 2]], [1, 2]), "weights needs length 1"),
        (lambda: Hypergraph.from_directed_edges([[1, 2, 3]]), r"\(tail, head\) pair"),
        (lambda: dominant_eigenpair(Hypergraph.from_edges([])), "no nodes"),
        (lambda: dominant_eigenpair(Hypergraph.from_edges([range(500)])), "Order 500 is above"),
    ],
)
def test_a_bad_argument_names_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(
    ("index", "value", "message"),
    [
        ((0, 2, 1), -0.5, r"negative .* entry \(0, 2, 1\) is -0.5"),
        ((1, 1, 1), np.nan, r"NaN or infinite: entry \(1, 1, 1\) is nan"),
        ((2, 2, 0), np.inf, r"entry \(2, 2, 0\) is inf"),
        ((2, 2, 2), -np.inf, r"entry \(2, 2, 2\) is -inf"),
    ],
)
def test_a_bad_entry_is_named(index, value, message):
    tensor = GOOD.copy()
    tensor[index] = value
    with pytest.raises(ValueError, match=message):
        dominant_eigenpair(tensor)
    with pytest.raises(ValueError, match=message):
        jax.grad(jaxeig.dominant_eigenvalue)(tensor, jaxeig.Homotopy())


def test_a_bad_entry_raises_under_jit():
    with pytest.raises(Exception, match=r"negative entry.*throw=False"):
        jax.block_until_ready(jax.jit(jax.grad(jaxeig.dominant_eigenvalue))(-GOOD))


def test_a_traced_index_out_of_range_is_reported():
    solve = jax.jit(lambda i: dominant_eigenpair(SparseTensor(i, jnp.ones(2), 2), throw=False))
    assert solve(jnp.array([[0, 1], [1, 0]])).value == pytest.approx(1)
    for bad in (2, -1, 2**32):
        pair = solve(jnp.array([[0, 1], [1, bad]]))
        assert pair.result == RESULTS.index_out_of_range and np.isnan(pair.value)


def test_entries_whose_sums_overflow_are_valid():
    tensor = np.zeros((3, 3, 3))
    tensor[0, 1, 1] = tensor[0, 1, 2] = tensor[0, 2, 2] = 1e308
    tensor[1, 0, 0] = tensor[2, 0, 0] = 3e-300
    np.testing.assert_allclose(dominant_eigenpair(tensor).value, 3e4, rtol=1e-12)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (bool, np.float64),
        (np.int32, np.float64),
        (np.float16, np.float32),
        (jnp.bfloat16, np.float32),
        (np.float32, np.float32),
    ],
)
def test_the_dtype_follows_the_input(given, expected):
    pair = dominant_eigenpair(jnp.ones((3, 3, 3), given))
    assert pair.value.dtype == pair.vector.dtype == pair.lower.dtype == expected
    assert pair.value == pytest.approx(9)


def test_a_tiny_negative_entry_gets_the_advice_to_clip_it():
    with pytest.raises(ValueError, match=r"entry \(0, 1\) is -1e-17\. .*jnp\.maximum\(a, 0\)"):
        dominant_eigenpair([[1, -1e-17], [1, 1]])


def test_export_asks_for_throw_false():
    matrix = jax.ShapeDtypeStruct((2, 2), float)
    with pytest.raises(NotImplementedError, match="throw=False"):
        jax.export.export(jax.jit(jaxeig.stationary_distribution))(matrix)
    quiet = jax.jit(lambda a: jaxeig.stationary_distribution(a, throw=False))
    np.testing.assert_allclose(jax.export.export(quiet)(matrix).call(np.ones((2, 2))), 0.5)
    with pytest.raises(NotImplementedError, match="runs in SciPy"):
        jax.export.export(quiet)(jax.ShapeDtypeStruct((200, 200), float))


def test_the_blocks_of_a_jacobian_are_not_silently_stacked():
    def blocks(size):
        return jax.jacfwd(lambda y: (y[0] + y[1].sum(), y[1]))((jnp.ones(2), jnp.ones(size)))

    with pytest.warns(UserWarning, match=r"order 4.*jnp\.block"):
        jaxeig.as_tensor(blocks(2))
    with pytest.raises(ValueError, match=r"ragged.*jnp\.block"):
        jaxeig.as_tensor(blocks(3))

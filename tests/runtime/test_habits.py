"""Behaviour under JAX's settings and transformations, such as `shard_map` and disabled x64."""

import importlib.metadata
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import mpmath
import networkx as nx
import numpy as np
import pytest
from jax.sharding import AxisType, PartitionSpec
from support import problems

import jaxeig
from jaxeig._runtime.internals import enable_x64
from jaxeig._solvers.bracket import Ratios
from jaxeig._tensors.solvable import Rounding


@pytest.mark.slow
def test_shard_map_with_its_default_checks():
    tensors = np.stack([problems.two_clusters(4, 10.0**-k, seed=k) for k in range(4)])
    mesh = jax.make_mesh((4,), ("devices",), (AxisType.Auto,))

    def each(shift, tensors):
        tensor = jaxeig.add_diagonal(tensors[0], shift)
        return (jaxeig.dominant_eigenvalue(tensor) + jaxeig.dominant_eigenpair(tensor).vector[0])[
            None
        ]

    split = PartitionSpec("devices")
    mapped = jax.shard_map(each, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split)
    shift, weights = jnp.array([0, 0.01, 0.02, 0]), jnp.arange(1.0, 5)
    found = jax.jit(jax.grad(lambda s, t: mapped(s, t) @ weights, (0, 1)))(shift, tensors)
    alone = jax.jit(jax.grad(lambda s, t: each(s, t[None])[0], (0, 1)))
    by_shift, by_tensor = map(np.array, zip(*(alone(shift, t) for t in tensors), strict=True))
    np.testing.assert_allclose(found[0], weights @ by_shift, rtol=1e-8)
    np.testing.assert_allclose(found[1], weights[:, None, None, None] * by_tensor, 1e-7, 1e-12)


@pytest.mark.slow
def test_the_other_entry_points_inside_shard_map():
    def each(rate):
        ones = jnp.ones((3, 3))
        number = jaxeig.reproduction_number(rate * ones, -2.0).value
        skewed = jnp.array([[0, 1.0], [0, 0]]) + rate**2 * jnp.array([[0, 0], [1.0, 0]])
        left = jaxeig.left_eigenvector(skewed, jaxeig.Homotopy(linear_solver="krylov"))
        return (number + jaxeig.allocate(rate * ones, 1.5).value + left[0] / left[1])[None]

    mesh, split = jax.make_mesh((4,), ("devices",), (AxisType.Auto,)), PartitionSpec("devices")
    mapped, rates = (
        jax.shard_map(each, mesh=mesh, in_specs=split, out_specs=split),
        jnp.arange(1.0, 5),
    )
    values, slopes = jax.jit(lambda r: jax.jvp(mapped, (r,), (jnp.ones(4),)))(rates)
    np.testing.assert_allclose(values, 5.5 * rates - 0.5, rtol=1e-7)
    np.testing.assert_allclose(slopes, 5.5, rtol=1e-6)


@pytest.mark.slow
def test_errors_as_nan_keep_each_members_result_code():
    code = """
import jax, jaxeig, numpy as np
pairs = jax.vmap(jaxeig.dominant_eigenpair)(np.ones((2, 2, 2)) * [[[1]], [[-1]]])
first, second = (jax.tree.map(lambda a: a[k], pairs) for k in range(2))
assert first.result == jaxeig.RESULTS.successful and first.value == 2
assert second.result == jaxeig.RESULTS.negative_entry and np.isnan(second.value)
"""
    subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"EQX_ON_ERROR": "nan"}, check=True
    )


class Product(jaxeig.AbstractTensor):
    matrix: jax.Array
    order, dim = 2, 3

    def diagonal(self):
        return self.matrix @ jnp.zeros(3, self.matrix.dtype)

    def coupling(self, x):
        return self.matrix @ x


def test_a_users_products_are_traced_at_the_highest_precision():
    def function(matrix):
        return jaxeig.dominant_eigenpair(Product(matrix), throw=False).vector[0]

    with jax.default_matmul_precision("bfloat16"):
        text = jax.jit(jax.value_and_grad(function)).lower(jnp.ones((3, 3), "float32")).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.slow
def test_centrality_keeps_the_dtype_of_a_users_tensor(without_x64):
    assert jaxeig.centrality(Product(jnp.ones((3, 3)))) == pytest.approx(
        dict.fromkeys(range(3), 1 / 3)
    )


def test_the_bracket_allows_for_two_divisions_that_are_two_ulps_off():
    zero, one = jnp.zeros(1, "float32"), np.ones(1, "float32")
    high = one + 4 * np.spacing(one)
    ratios = Ratios.rounded(high, one > 0, zero, 2)
    assert ratios.quotients(zero, Rounding(zero, zero, zero, zero))[0] <= 1


@pytest.fixture
def without_x64():
    with enable_x64(False):
        yield


@pytest.mark.parametrize("small", [1e-46, 1e-40])
@pytest.mark.parametrize(
    "build",
    [
        lambda small: jaxeig.as_tensor(np.array([[0, 1e30], [small, 0]])),
        lambda small: jaxeig.SparseTensor([[0, 1], [1, 0]], [1e30, small], 2),
        lambda small: jaxeig.Hypergraph.from_edges([[0, 1]], [small]),
        lambda small: jaxeig.scale_rows(np.ones((2, 2)), [1 / small, 1]),
    ],
)
def test_a_number_that_float32_cannot_hold_gives_a_warning(build, small, without_x64):
    with pytest.warns(UserWarning, match=r"outside the range of float32.*jax_enable_x64"):
        build(small)


@pytest.mark.slow
def test_the_bracket_holds_for_the_float64_that_was_passed(without_x64):
    for a, b in np.random.default_rng(0).random((20, 2)):
        for tensor, truth in [
            (np.diag([a, -b]), a),
            (jaxeig.SparseTensor([[0, 0]], [a], 2), a),
            (jaxeig.add_diagonal(np.diag([a + 100, b]), -100.0), a),
        ]:
            pair = jaxeig.dominant_eigenpair(tensor, throw=False)
            assert pair.value.dtype == np.float32 and float(pair.lower) <= truth <= float(
                pair.upper
            )


@pytest.mark.slow
def test_centrality_is_float64_whatever_the_setting(without_x64):
    end = float(1 / (2 + mpmath.sqrt(2)))
    graph = nx.path_graph(3)
    for network in (graph, nx.to_numpy_array(graph, dtype="float32"), jaxeig.as_tensor(graph)):
        assert jaxeig.centrality(network) == pytest.approx({0: end, 1: 1 - 2 * end, 2: end}, 1e-12)
    scores = jaxeig.centrality(np.array([[0, 1e30], [1e-46, 0]]))
    assert scores[1] == pytest.approx(1e-38, rel=1e-11, abs=0) and jnp.ones(1).dtype == np.float32


@pytest.mark.parametrize("edges", [None, [[0, 1, 2], [1, 2, 3]], [[0, 1, 2], [2, 3]]])
@pytest.mark.slow
def test_the_other_entry_points_under_strict_promotion(edges):
    cube = np.ones((4, 4, 4))
    tensor = cube if edges is None else jaxeig.Hypergraph.from_edges(edges)

    def both(scale):
        scaled = jaxeig.scale_rows(tensor, scale)
        pair = jaxeig.reproduction_number(scaled, jaxeig.add_diagonal(cube, -40.0))
        return jaxeig.left_eigenvector(scaled) @ pair.vector

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(jax.grad(both), np.ones(4)).dtype == np.float64


@pytest.mark.slow  # the leak checker runs the garbage collector after every trace
def test_no_tracer_leaks():
    with jax.checking_leaks():
        slopes = jax.jit(jax.vmap(jax.grad(jaxeig.dominant_eigenvalue)))
        np.testing.assert_allclose(slopes(np.ones((2, 5, 5))), 1 / 5)
        with pytest.raises(Exception, match="negative entry"):
            slopes(-np.ones((2, 5, 5))).block_until_ready()


def test_a_printed_result_shows_its_numbers():
    text = repr(jaxeig.dominant_eigenpair(np.diag([2.5, 1])))
    assert "value=2.5," in text and "vector=[1., 0.]," in text and "RESULTS.successful" in text
    texts = []
    jax.eval_shape(lambda a: texts.append(repr(jaxeig.dominant_eigenpair(a))), np.eye(2))
    assert "vector=f64[2]," in texts[0]


def test_the_version_is_the_installed_one():
    assert jaxeig.__version__ == importlib.metadata.version("jaxeig")


@pytest.mark.parametrize("call", ["solve(chain)", "jax.jit(solve)(chain).block_until_ready()"])
@pytest.mark.slow
def test_ctrl_c_on_the_host_ends_a_loop_that_catches_errors(call):
    code = f"""
import signal, jax, jaxeig, numpy as np
from jaxeig._markov import host
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
host.closed_classes = lambda *_: signal.raise_signal(signal.SIGINT)
solve, chain = jaxeig.stationary_distribution, np.ones((130, 130)) / 130
try:
    for attempt in range(3):
        try:
            {call}
        except Exception:
            pass
except KeyboardInterrupt:
    raise SystemExit(attempt > 1)
raise SystemExit("the interrupt was swallowed")
"""
    subprocess.run([sys.executable, "-c", code], check=True)

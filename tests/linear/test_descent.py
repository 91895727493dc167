"""What a step of gradient descent on a large network reuses, and that this is always safe."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_holds
from stress import sparse
from support import networks

import jaxeig
from jaxeig._linear.host import factors
from jaxeig._numerics import remembered, searches

N = 1600  # with `padded`, the matrices of this size share one compiled solver


@pytest.fixture
def calls(monkeypatch):
    """The names of the factorisations and the analyses of a pattern that are made meanwhile."""
    names = []

    def record(module, name):
        function = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, **k: names.append(name) or function(*a, **k))

    for name in ("splu", "spilu", "estimate", "connected_components"):
        record(factors, name)
    record(searches, "connected_components")
    return names


def solve(network, initial):
    return jax.device_get(sparse.solve(sparse.padded(network), initial))


def scaled(network, scales):
    return network._replace(values=network.values * scales[network.indices[:, 0]])


def test_a_warm_step_takes_one_factorisation_for_both_vectors(calls):
    rng = np.random.default_rng(0)
    network = networks.roads(N, rng).plus_diagonal(0.0)
    last = solve(network, np.ones(N))[1].vector
    network = scaled(network, rng.uniform(0.9999, 1.0001, N))
    calls.clear()
    solve(network, last)
    assert calls == ["splu"]
    assert sparse.verdict(network, 1e-11, last) == "right"


def test_an_answer_does_not_depend_on_what_was_kept():
    network = networks.weighted_lattice(N, np.random.default_rng(0))
    remembered._kept.clear()
    first, second = (jax.tree.leaves(solve(network, np.ones(N))) for _ in range(2))
    np.testing.assert_equal(first, second)


def test_a_pattern_that_is_edited_is_analysed_again():
    ring = networks.ring(N, np.random.default_rng(0))
    mean = np.exp(np.log(ring.values.astype(np.longdouble)).mean())
    assert_holds(solve(ring, np.ones(N))[1], mean)
    ring.values[7] = 0
    assert_holds(solve(ring, np.ones(N))[1], 0)
    ring.values[7], ring.indices[1] = 1, (1, 0)
    assert_holds(solve(ring, np.ones(N))[1], np.sqrt(np.longdouble(ring.values[:2]).prod()))


def test_what_is_kept_is_bounded(monkeypatch):
    monkeypatch.setattr(remembered, "_MAX_ENTRIES", 25)
    total = remembered.remembered(np.sum)
    assert [total(np.full(10, k)) for k in range(5)] == [0, 10, 20, 30, 40]
    assert len(remembered._kept) == 2


@pytest.mark.parametrize("lead", [1e-3, 1e-9])
def test_an_eigenvalue_that_overtakes_the_last_one_is_found(lead):
    """Two sites far apart on a path each hold a vector, which falls by half at each step."""
    nodes = np.arange(N)
    path = networks.undirected(np.stack([nodes[:-1], nodes[1:]], 1), N)
    last = solve(path.plus_diagonal(1.5 * (nodes == 400) + (nodes == 900)), np.ones(N))[1]
    assert_holds(last, 2.5)
    network = path.plus_diagonal(1.5 * (nodes == 400) + (1.5 + lead) * (nodes == 900))
    gradient, pair = solve(network, last.vector)
    assert_holds(pair, np.hypot(2, np.longdouble(1.5 + lead)))
    assert pair.vector.argmax() == gradient[len(path.values) :].argmax() == 900


@pytest.mark.slow
@pytest.mark.parametrize("start", [", nearby start", ", misleading start"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_hard_networks_from_any_start(start, dtype):
    (counts,) = sparse.run(start, dtype, 2, N, 15, seed=1).values()
    assert counts["right"] == 15


@pytest.mark.slow
def test_xla_does_not_fold_a_network_that_is_closed_over():
    """Folding would leave constants of the network's size other than its indices and values."""
    tensor = jaxeig.SparseTensor(*networks.well_mixed(300, np.random.default_rng(0)))
    slope = jax.grad(lambda s: jaxeig.dominant_eigenvalue(jaxeig.scale_rows(tensor, s)))
    text = jax.jit(slope).lower(jnp.ones(300)).compile().as_text()
    shapes = set(re.findall(r"= (\w+\[6000[\d,]*\])\S* constant\(", text))
    # JAX 0.12 passes the arrays that a function closes over as arguments.
    (signature,) = re.findall(r"^ENTRY .*", text, re.MULTILINE)
    shapes |= set(re.findall(r"\w+\[6000[\d,]*\]", signature))
    assert {shape.replace(",1]", "]") for shape in shapes} == {"s32[6000,2]", "f64[6000]"}

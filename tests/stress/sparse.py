"""Large sparse tensors. Those of one size are padded to one shape, to share a compiled program."""

import sys
from collections import Counter
from types import SimpleNamespace

import equinox as eqx
import jax
import numpy as np
from support import audit, networks

import jaxeig
from jaxeig._eigen.core import find_answer
from jaxeig._solvers.base import Goal

COUNT = 2000  # in float64, and a quarter as many in float32
# Each order and number of nodes, and its share of the tensors.
SHAPES = {
    (2, 1100): 0.28,
    (2, 3000): 0.2,
    (2, 8000): 0.1,
    (2, 20_000): 0.05,
    (3, 1100): 0.17,
    (3, 4000): 0.1,
    (3, 20_000): 0.03,
    (4, 1500): 0.07,
}
# Each kind of start, and the share of the tensors that it gets.
STARTS = {"": 1, ", nearby start": 0.2, ", misleading start": 0.2}


def padded(network):
    missing = networks.STRESS_ENTRIES * network.dim - len(network.values)
    indices, values = (
        np.pad(network.indices, ((0, missing), (0, 0))),
        np.pad(network.values, (0, missing)),
    )
    return jaxeig.SparseTensor(indices, values, network.dim)


@jax.jit
def solve(tensor, initial=None):
    def value(values):
        pair = jaxeig.dominant_eigenpair(
            jaxeig.SparseTensor(tensor.indices, values, tensor.dim), initial=initial, throw=False
        )
        return pair.value, pair

    return jax.grad(value, has_aux=True)(tensor.values)


@eqx.filter_jit
def _every_block(tensor, solver):
    return find_answer(tensor, solver, None, Goal(every_block=True)).x


@jax.jit
def _whole_vector(tensor):
    return find_answer(tensor, jaxeig.Homotopy(), None).x


def hints(tensor, vector):
    """Vectors to bound the eigenvalue at. The later ones have their tails, and the other blocks."""
    yield np.frexp(vector)
    yield jax.device_get(_whole_vector(tensor))
    for rtol in (None, 1e-14):
        yield jax.device_get(_every_block(tensor, jaxeig.Homotopy(rtol)))


def verdict(network, rtol, initial=None):
    return outcome(network, rtol, initial)[0]


def outcome(network, rtol, initial=None):
    """Return the verdict, and whether the solver took any Newton steps."""
    tensor = padded(network)
    gradient, pair = jax.device_get(solve(tensor, initial))
    found = SimpleNamespace(**vars(pair), successful=not jaxeig.RESULTS[pair.result])
    with np.errstate(all="ignore"):
        gradient = gradient[: len(network.values)]
        checked = audit.check(network, found, gradient, hints(tensor, pair.vector), rtol)
    return checked, pair.stats["newton_steps"] > 0


def guess(network, rng, misleading):
    """The vector of the network with its rows scaled a little, or else one that is far off."""
    indices, values, n = network
    kind = rng.integers(3) if misleading else None
    if kind == 0:
        return (np.arange(n) == rng.integers(n)).astype(values.dtype)
    # A vector that is concentrated on another part hides the dominant eigenvalue best.
    spread = 1 if misleading else 0.01
    scales = np.exp(spread * rng.uniform(-1, 1, n)).astype(values.dtype)
    other = padded(network._replace(values=values * scales[indices[:, 0]]))
    vector = np.nan_to_num(solve(other, np.ones(n, values.dtype))[1].vector)
    return rng.permutation(vector) if kind == 1 else vector


def run(start, dtype, order, n, count, seed):
    counts = Counter()
    for k in range(count):
        rng = np.random.default_rng([seed, order, n, k])
        network, kind = networks.hard_network(rng, order, n, dtype)
        initial = guess(network, rng, "misleading" in start) if start else None
        found, tracked = outcome(network, 1e-11 if dtype == np.float64 else 1e-3, initial)
        if found != "right":
            case = f"{dtype.__name__}{start}, ({order}, {n}), number {k}, {kind}"
            print(f"{case}: {found}", file=sys.stderr)
        counts[found.split(":")[0]] += 1
        counts["tracked"] += int(tracked)
    return {(f"`Homotopy`, large sparse{start}", dtype.__name__): counts}


def jobs(share, seed):
    return [
        (run, start, dtype, *shape, round(COUNT * share * part * portion * fraction), seed)
        for start, fraction in STARTS.items()
        for dtype, part in ((np.float64, 1), (np.float32, 1 / 4))
        for shape, portion in SHAPES.items()
    ]

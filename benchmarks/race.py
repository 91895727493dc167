"""The sections of `compare.py` on large networks: jaxeig beside the fastest recipe of `expert`."""

import time

import expert
import jax
import networks
import numpy as np
import problems
from ratios import report
from timing import compiled, medians, seconds

import jaxeig

KINDS = [
    networks.roads,
    networks.weighted_lattice,
    networks.queues,
    networks.drift,
    networks.mesh,
    networks.communities,
    networks.well_mixed,
]
OTHER_KINDS = [
    networks.cube,
    networks.small_world,
    networks.scale_free,
    networks.tree,
    networks.tendrils,
    networks.birth_death,
    networks.path,
]
_CHARTED = {"power_grid", "roads", "queues", "mesh", "well_mixed", "tree", "scale_free"}
_SLOW = 3.0  # a peer that takes longer than this is timed once


def race(kind, nodes, gradient=True):
    network = kind(nodes, np.random.default_rng(0)).by_row()
    tensor = jaxeig.SparseTensor(*network)
    theirs = np.inf
    for name, recipe in expert.recipes(network):
        took, found = seconds(lambda: recipe(time.perf_counter() + theirs))
        if found is not None and took < theirs:
            theirs, value, peer, best = took, found, name, recipe

    solve, compile_time = compiled(jaxeig.dominant_eigenpair, tensor)
    pair, scale = solve(tensor), max(abs(value), np.abs(network.values).max())
    np.testing.assert_allclose(pair.value, value, rtol=0, atol=1e-11 * scale)
    runs = [lambda: solve(tensor)]
    if gradient:
        both, _ = compiled(jax.value_and_grad(jaxeig.dominant_eigenvalue, allow_int=True), tensor)
        euler = both(tensor)[1].values @ tensor.values
        np.testing.assert_allclose(euler, value, rtol=0, atol=1e-9 * scale)
        runs.append(lambda: both(tensor))
    ours, *times = medians(*runs, *[lambda: best(np.inf)] * (theirs < _SLOW))
    work = f"{kind.__name__.replace('_', ' ')}, {network.dim:,} nodes"
    report(
        work,
        f"SciPy, {peer}",
        ours,
        times[-1] if theirs < _SLOW else theirs,
        compile_time,
        1 / 2,
        f"with the gradient, {times[0] / ours:.1f} times the time" if gradient else "",
        f"{work} vs SciPy" * (kind.__name__ in _CHARTED and nodes == 10_000),
    )
    jax.clear_caches()


def networks_10k():
    for kind in [networks.power_grid] * bool(problems.data_folder()) + KINDS + OTHER_KINDS:
        race(kind, 10_000)


def networks_100k():
    for kind in KINDS:
        race(kind, 100_000)


def roads_1m():
    race(networks.roads, 1_000_000, gradient=False)

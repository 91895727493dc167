"""Gradient descent on a network's eigenvalue, beside ARPACK that starts from its last vectors.

Each step changes the nodes' amounts by up to 0.01, and needs the eigenvalue and its gradient.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import eigs, eigsh
from support import networks, problems

import jaxeig

from .measure import Timing, comparison, seconds

STEPS = 30
# ARPACK can miss an eigenvalue that has overtaken the last one. Its start is raised by the least of
# these with which every step is right.
FLOORS = 0, 1e-8, 1e-4, 1
KINDS = networks.roads, networks.weighted_lattice, networks.communities, networks.well_mixed


def descend(build, n, dtype):
    """Return the timing, and the amounts and the eigenvalue at each step."""

    def value(amounts, guess):
        pair = jaxeig.dominant_eigenpair(build(amounts), initial=guess)
        return pair.value, pair.vector

    @jax.jit
    def step(amounts, guess):
        (found, vector), gradient = jax.value_and_grad(value, has_aux=True)(amounts, guess)
        return amounts - 0.01 * gradient / jnp.abs(gradient).max(), vector, found

    first, (amounts, vector, _) = seconds(lambda: step(jnp.zeros(n, dtype), jnp.ones(n, dtype)))
    start, path = time.perf_counter(), []
    for _ in range(STEPS):
        following, vector, found = jax.block_until_ready(step(amounts, vector))
        path.append((np.asarray(amounts, float), float(found)))
        amounts = following
    return Timing(first, (time.perf_counter() - start) / STEPS, path)


def by_arpack(matrices, path, sides, solve, rtol):
    for floor in FLOORS:
        vectors, times, errors = [np.ones(len(path[0][0]))] * sides, [], []
        for amounts, expected in path:
            start, matrix = time.perf_counter(), matrices(amounts)
            for k, side in enumerate([matrix, matrix.T][:sides]):
                (value,), vector = solve(side, vectors[k] + floor)
                vectors[k] = np.abs(vector[:, 0])
            times.append(time.perf_counter() - start)
            errors.append(abs(value.real / expected - 1))
        if max(errors) < rtol:
            return Timing(times[0], np.mean(times), None)
    raise AssertionError("The eigenvalues differ from ARPACK's.")


def scaled_rows(kind, nodes, dtype=np.float64):
    indices, values, n = kind(nodes, np.random.default_rng(0)).by_row()
    tensor = jaxeig.SparseTensor(indices, values.astype(dtype), n)
    matrix, single = csr_array((values, indices.T), (n, n)), dtype == np.float32
    ours = descend(lambda amounts: jaxeig.scale_rows(tensor, jnp.exp(-amounts)), n, dtype)
    theirs = by_arpack(
        lambda amounts: diags_array(np.exp(-amounts)) @ matrix,
        ours.output,
        2,
        lambda side, start: eigs(side, 1, which="LR", v0=start, tol=1e-6 if single else 1e-12),
        1e-4 if single else 1e-9,
    )
    name = f"{kind.__name__.replace('_', ' ')}, {n:,}{', float32' * single}"
    return comparison(name, "`eigs`", ours, theirs)


def symmetric(kind, nodes):
    """The amounts lower the diagonal of an undirected graph, so one vector gives the gradient."""
    indices, values, n = kind(nodes, np.random.default_rng(0))
    once = indices[:, 0] < indices[:, 1]
    graph = jaxeig.Hypergraph.from_edges(indices[once], values[once], nodes=range(n))
    matrix = csr_array((values[once], indices[once].T), (n, n))
    matrix = matrix + matrix.T
    ours = descend(lambda amounts: jaxeig.add_diagonal(graph, -amounts), n, float)
    theirs = by_arpack(
        lambda amounts: matrix - diags_array(amounts),
        ours.output,
        1,
        lambda side, start: eigsh(side, 1, which="LA", v0=start, tol=1e-6),
        1e-6,
    )
    name = f"{kind.__name__.replace('_', ' ')}, {n:,}, symmetric"
    return comparison(name, "`eigsh`, to 1e-6", ours, theirs)


def tables():
    public = [networks.power_grid] if problems.data_folder() else []
    rows = [scaled_rows(kind, 10_000) for kind in (*public, *KINDS, networks.scale_free)]
    rows += [scaled_rows(networks.roads, 10_000, np.float32)]
    rows += [scaled_rows(kind, 100_000) for kind in (networks.roads, networks.well_mixed)]
    rows += [symmetric(kind, 10_000) for kind in (*public, *KINDS[:2])]
    return {"descent": rows}

"""The eigenvalue of small matrices and its gradient, beside `jnp.linalg.eigvals`."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxeig

from .measure import Timing, comparison, medians, timings

BATCHES = {3: 10_000, 8: 4000, 24: 600, 100: 30}  # rows: members
LOOPED = 8  # the size that is also solved one matrix at a time, as a sampler would


def positive(rng, count, n):
    return rng.gamma(1.0, size=(count, n, n))


def stages(rng, count, n):
    """A population that stays in a stage or grows into the next, and breeds in the later ones."""
    staying = np.eye(n) * rng.uniform(0.1, 0.6, (count, 1, n))
    matrices = staying + np.eye(n, k=-1) * rng.uniform(0.1, 0.4, (count, 1, n))
    matrices[:, 0, n // 2 :] += rng.exponential(3, (count, n - n // 2))
    return matrices


def patches(rng, count, n):
    """Growth or decline in each patch of a ring, with dispersal to its two neighbours."""
    ring = np.roll(np.eye(n), 1, axis=0)
    growth = np.eye(n) * rng.normal(0, 0.5, (count, 1, n))
    return growth + (ring + ring.T) * rng.uniform(0.1, 1, (count, n, n))


def compartments(rng, count, n):
    """Decay with sparse flows, mostly in one direction. Most of these are reducible."""
    chance = np.where(np.tri(n, k=-1), 3 / n, 0.3 / n) * (1 - np.eye(n))
    flows = rng.random((count, n, n)) * (rng.random((count, n, n)) < chance)
    return flows - np.eye(n) * (flows.sum(axis=1, keepdims=True) + rng.random((count, 1, n)))


FAMILIES = positive, stages, patches, compartments


def by_eigvals(matrix):
    return jnp.linalg.eigvals(matrix).real.max()


def in_a_loop(function):
    return lambda batch: jax.lax.map(function, batch)


def accelerated(matrix):
    return jaxeig.dominant_eigenvalue(matrix, solver=jaxeig.AcceleratedPower())


def rows_for(work, form, n, dtype, eigenvalue=jaxeig.dominant_eigenvalue):
    """The rows of the families on which jaxeig does worst and best."""
    rng, results = np.random.default_rng(n), []
    batches = [jnp.asarray(family(rng, BATCHES[n], n), dtype) for family in FAMILIES]
    ours, peer = (jax.jit(form(jax.value_and_grad(f))) for f in (eigenvalue, by_eigvals))
    # The families share their programs, so the time to compile is measured once.
    compiling = [
        t.first - t.later for t in timings(lambda: ours(batches[0]), lambda: peer(batches[0]))
    ]
    for family, batch in zip(FAMILIES, batches, strict=True):
        values, gradients = ours(batch)
        expected = np.linalg.eigvals(np.asarray(batch, float)).real.max(axis=1)
        np.testing.assert_allclose(values, expected, atol=1e-9 if dtype == np.float64 else 1e-3)
        np.testing.assert_allclose(np.trace(gradients, axis1=1, axis2=2), 1, rtol=1e-4)
        later = medians(lambda: ours(batch), lambda: peer(batch))
        both = [Timing(c + t, t, None) for c, t in zip(compiling, later, strict=True)]
        problem = f"{work}{BATCHES[n]:,} of {n} × {n}, {family.__name__}"
        problem += ", float32" * (dtype == np.float32)
        results.append((later[1] / later[0], comparison(problem, "`eigvals`", *both)))
    results.sort(key=lambda result: result[0])
    return [results[0][1], results[-1][1]]


def tables():
    cases = [("", jax.vmap, n, np.float64) for n in BATCHES]
    cases += [("", jax.vmap, LOOPED, np.float32)]
    cases += [("a loop over ", in_a_loop, LOOPED, np.float64)]
    cases += [("`AcceleratedPower`, ", jax.vmap, LOOPED, np.float64, accelerated)]
    return {"small": [row for case in cases for row in rows_for(*case)]}

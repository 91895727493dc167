"""The eigenvalue of small matrices and its gradient, beside `jnp.linalg.eigvals`."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxeig

from .measure import Timing, comparison, medians, timings

BATCHES = {3: 10_000, 8: 4000, 24: 600, 100: 30}  # the batch's size for each size of matrix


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


def rows_for(n, label="{}", batched=jax.vmap, dtype=np.float64, solve=jaxeig.dominant_eigenvalue):
    """The rows of the families on which jaxeig does worst and best. `label` formats their names."""
    rng, rows_by_ratio = np.random.default_rng(n), {}
    batches = [jnp.asarray(family(rng, BATCHES[n], n), dtype) for family in FAMILIES]
    ours, peer = (jax.jit(batched(jax.value_and_grad(f))) for f in (solve, by_eigvals))
    # The families share their programs, so the time to compile is measured once.
    compiling = [
        t.first - t.later for t in timings(lambda: ours(batches[0]), lambda: peer(batches[0]))
    ]
    for family, batch in zip(FAMILIES, batches, strict=True):
        values, gradients = ours(batch)
        expected = np.linalg.eigvals(np.asarray(batch, float)).real.max(axis=1)
        np.testing.assert_allclose(values, expected, atol=1e-9 if dtype == np.float64 else 1e-3)
        np.testing.assert_allclose(np.trace(gradients, axis1=1, axis2=2), 1, rtol=1e-4)
        our_time, peer_time = medians(lambda: ours(batch), lambda: peer(batch))
        rows_by_ratio[peer_time / our_time] = comparison(
            label.format(f"{BATCHES[n]:,} of {n} × {n}, {family.__name__}"),
            "`eigvals`",
            Timing(compiling[0] + our_time, our_time, None),
            Timing(compiling[1] + peer_time, peer_time, None),
        )
    return [rows_by_ratio[min(rows_by_ratio)], rows_by_ratio[max(rows_by_ratio)]]


def tables():
    rows = [row for n in BATCHES for row in rows_for(n)]
    rows += rows_for(8, "{}, float32", dtype=np.float32)
    rows += rows_for(8, "`lax.map`, {}", batched=in_a_loop)  # one at a time, as in a sampler
    rows += rows_for(8, "`AcceleratedPower`, {}", solve=accelerated)
    return {"small": rows}

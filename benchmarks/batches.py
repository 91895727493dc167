"""The sections of `compare.py` on batches of small tensors under `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import peers
import problems
from ratios import report
from timing import compiled, medians

import jaxeig

COUNT = 10_000


def batch():
    tensors, work = problems.uniform(3, 10, batch=(COUNT,)), "`vmap` over 10,000 of (3, 10)"
    easy = jnp.asarray(tensors)
    solve, compile_time = compiled(jax.vmap(jaxeig.dominant_eigenpair), easy)
    for peer, function, target in (
        ("NumPy power iteration", lambda: peers.dense(tensors, 3)[0], 1.5),
        ("a threaded Numba power loop", lambda: peers.batch_of_order_three(tensors), 1 / 2),
    ):
        np.testing.assert_allclose(solve(easy).value, function(), rtol=1e-11)
        times = medians(lambda: solve(easy), function)
        chart = f"10,000 small tensors vs {'NumPy' if 'NumPy' in peer else 'Numba'}"
        report(work, peer, *times, compile_time, target, chart=chart)

    places = np.array([17, COUNT // 2, COUNT - 5])
    hard = np.stack([problems.two_clusters(10, seed=seed) for seed in range(3)])
    mixed = easy.at[places].set(hard)
    assert solve(mixed).stats["newton_steps"][places].all()
    ours, theirs = medians(lambda: solve(mixed), lambda: solve(easy))
    note = f"{ours / theirs:.1f} times the time"
    report(
        f"{work}, three weakly coupled", "the same without those", ours, theirs, None, 1 / 2, note
    )


def _perron_vectors(matrices):
    values, vectors = np.linalg.eig(matrices)
    return np.abs(vectors[np.arange(len(matrices)), :, values.real.argmax(axis=1)])


def small_matrices():
    rng = np.random.default_rng(0)
    matrices = jnp.asarray(rng.random((COUNT, 10, 10)) * (rng.random((COUNT, 10, 10)) < 0.5))
    both, compile_time = compiled(
        jax.vmap(jax.value_and_grad(jaxeig.dominant_eigenvalue)), matrices
    )
    peer, _ = compiled(
        jax.vmap(jax.value_and_grad(lambda a: jnp.linalg.eigvals(a).real.max())), matrices
    )
    values, gradients = both(matrices)
    np.testing.assert_allclose(values, peer(matrices)[0], rtol=1e-9)
    # The peer's gradient is wrong where a lesser eigenvalue is defective, so NumPy is the judge.
    right, left = _perron_vectors(np.asarray(matrices)), _perron_vectors(np.asarray(matrices).mT)
    truth = left[:, :, None] * right[:, None] / (left * right).sum(axis=1)[:, None, None]
    np.testing.assert_allclose(gradients, truth, rtol=1e-9, atol=1e-9)
    times = medians(lambda: both(matrices), lambda: peer(matrices))
    work = "`value_and_grad` over 10,000 matrices of 10 × 10, half zeros"
    report(
        work, "`jnp.linalg.eigvals`", *times, compile_time, 1, chart="10,000 gradients vs eigvals"
    )

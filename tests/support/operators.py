"""Linear functions as users write them, and matrices that are hard for power sweeps."""

import jax
import jax.numpy as jnp
import numpy as np


def discount(side, persistence):
    """A discount factor on a cube of states, each axis of which is an autoregressive process.

    Returns the factors, and a function from them to the operator's function.
    """
    points = np.linspace(-3, 3, side)
    moves = np.exp(-((points - persistence * points[:, None]) ** 2) / (2 - 2 * persistence**2))
    moves /= moves.sum(axis=1, keepdims=True)
    rates = points[:, None, None] / 200 + points[:, None] / 400 + points / 800

    def function(factors):
        return lambda x: factors * jnp.einsum("ai,bj,ck,ijk->abc", moves, moves, moves, x)

    return np.exp(-0.03 - rates), function


def projection(size, steps=30):
    """A month of daily steps of a population that is classed by size, with a class for the dead."""
    sizes = np.linspace(0, 1, size)
    reach = max(size // 50, 1)

    def day(x, _):
        grown = sum(jnp.pad(x[:-k], (k, 0)) for k in range(1, reach + 1, max(reach // 8, 1)))
        births = jnp.where(sizes < 0.1, (x * ((sizes > 0.3) & (sizes < 0.6))).sum() / size, 0)
        return 0.2 * x + 0.09 * grown + births, None

    return np.ones(size), lambda factors: lambda x: factors * jax.lax.scan(day, x, length=steps)[0]


def _ring(n, rng):
    return np.roll(np.diag(rng.uniform(0.9, 1.1, n)), 1, axis=1)


def _two_blocks(n, rng, ratio, link):
    """The second block has `ratio` times the eigenvalue of the first, and reads from it."""
    block, links = rng.random((2, n // 2, n // 2))
    return np.block([[block, 0 * block], [link * links, ratio * block.T]])


def _with_zeros(n, rng):
    return rng.random((n, n)) * np.outer(*rng.random((2, n)) < 0.7)


HARD = {
    "a ring": _ring,
    "a dominant block that feeds another": lambda n, rng: _two_blocks(n, rng, 0.9, 1),
    "a dominant block that is fed": lambda n, rng: _two_blocks(n, rng, 1.1, 1),
    "separate blocks that nearly tie": lambda n, rng: _two_blocks(n, rng, 1.0001, 0),
    "triangular": lambda n, rng: np.triu(rng.random((n, n))) / n + np.diag(np.arange(n) == 9),
    "rows and columns of zeros": _with_zeros,
}

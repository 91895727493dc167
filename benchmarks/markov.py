"""Stationary distributions, beside Gauss–Seidel iteration, ARPACK or a sparse factorisation."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from support import chains

import jaxeig

from . import peers
from .measure import comparison, timings

_RIGHT = 1e-6  # the greatest relative error at which a peer still gets a ratio


def gauss_seidel(rates):
    """Until no probability changes by more than 1e-12 of itself."""
    balance = (scipy.sparse.diags_array(rates.sum(axis=1)) - rates).T
    sweep = peers.factorised(scipy.sparse.tril(balance, format="csc"), "NATURAL")
    later, weights = -scipy.sparse.triu(balance, 1, format="csr"), np.ones(rates.shape[0])
    while True:
        following = sweep(later @ weights)
        following /= following.sum()
        if np.allclose(following, weights, rtol=1e-12, atol=0):
            return following
        weights = following


def direct(rates):
    """Fix the first state's weight, and solve the balance equations of the others."""
    balance = (scipy.sparse.diags_array(rates.sum(axis=1)) - rates).T.tocsc()
    weights = np.append(1, peers.factorised(balance[1:, 1:])(-balance[1:, [0]].toarray().ravel()))
    return weights / weights.sum()


def arpack(rates):
    """The chain must be stochastic. The small probabilities lose some of their digits."""
    start = np.ones(rates.shape[0])
    weights = scipy.sparse.linalg.eigs(rates.T.tocsr(), 1, which="LR", v0=start)[1][:, 0].real
    return weights / weights.sum()


# Iteration suits the chains whose factors fill in. On the grids it would not converge.
PEERS = {"Gauss–Seidel": gauss_seidel, "SuperLU": direct, "ARPACK": arpack}
CHAINS = [
    ("parts that fail rarely", lambda rng: chains.repairs(6, rng), "Gauss–Seidel"),
    ("parts that fail rarely", lambda rng: chains.repairs(6, rng, units=8), "Gauss–Seidel"),
    ("six busy queues", lambda rng: chains.busy_queues(6, rng), "Gauss–Seidel"),
    ("well mixed", lambda rng: chains.reversible(100_000, 8, 0, rng), "Gauss–Seidel"),
    ("30 nearest neighbours", lambda rng: chains.neighbours(10_000, rng), "ARPACK"),
    ("a smooth grid", lambda rng: chains.landscape(0.1 * rng.normal(size=(100, 100))), "SuperLU"),
    ("a rough grid", lambda rng: chains.landscape(20 * rng.normal(size=(50, 50))), "SuperLU"),
    ("four wells on a grid", lambda rng: chains.four_wells(100), "SuperLU"),
]


def row(name, build, peer):
    rates, truth = build(np.random.default_rng(0))
    both = timings(lambda: jaxeig.stationary_distribution(rates), lambda: PEERS[peer](rates))
    ours, theirs = (np.abs(np.asarray(timing.output) / truth - 1).max() for timing in both)
    assert ours < 1e-10
    errors = {"error: jaxeig": f"{ours:.0e}", "error: peer": f"{theirs:.0e}"}
    return comparison(f"{name}, {len(truth):,}", peer, *both, fair=theirs < _RIGHT) | errors


def tables():
    return {"markov": [row(*chain) for chain in CHAINS]}

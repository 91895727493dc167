"""The section of `compare.py` on the left vector and the reproduction number, beside one solve."""

import jax
import jax.numpy as jnp
import networks
import numpy as np
import problems
from ratios import report
from timing import compiled, medians

import jaxeig


def left_vector():
    """A generator's own solve is trivial, as its vector is constant. Its transpose's is not."""
    for kind in (networks.queues, networks.birth_death):
        indices, values, n = kind(100_000, np.random.default_rng(0))
        generator = jaxeig.SparseTensor(indices[:, ::-1], values, n)
        transposed = jaxeig.SparseTensor(indices, values, n)
        left, compile_time = compiled(jaxeig.left_eigenvector, generator)
        solve, _ = compiled(jaxeig.dominant_eigenpair, transposed)
        w = np.asarray(left(generator))
        terms, rows = values * w[indices[:, 1]], indices[:, 0]
        balance, flows = np.bincount(rows, terms), np.bincount(rows, np.abs(terms))
        assert (np.abs(balance) <= 1e-11 * flows + 1e-300).all()
        ours, theirs, own = medians(
            lambda: left(generator), lambda: solve(transposed), lambda: solve(generator)
        )
        work = f"`left_eigenvector`, {kind.__name__.replace('_', ' ')}, {n:,} states"
        note = f"{ours / theirs:.1f} times the time, and {ours / own:.1f} times the generator's own"
        report(work, "a solve of the transpose", ours, theirs, compile_time, 1 / 2, note)


def _epidemic(contacts, travel):
    """SEIR in each place: infection along `contacts`, and the infectious move along `travel`."""
    n, rng = contacts.dim, np.random.default_rng(1)
    places, onset = np.arange(n), rng.uniform(0.2, 0.4, n)
    gain = networks.Network(contacts.indices + np.array([0, n]), contacts.values, 2 * n)
    indices = np.vstack([np.c_[places + n, places], travel.indices + n])
    moves = networks.Network(indices, np.append(onset, 0.05 * travel.values), 2 * n)
    outflow = np.bincount(indices[:, 1], moves.values, 2 * n) + np.append(
        np.zeros(n), rng.uniform(0.1, 0.3, n)
    )
    return gain, moves.plus_diagonal(-outflow - 0.01)


def _with_recovered(gain, transitions):
    """A third class in each place, which the infectious feed and which feeds nothing."""
    n = gain.dim // 2
    recovered = np.arange(2 * n, 3 * n)
    indices = np.vstack([transitions.indices, np.c_[recovered, recovered - n]])
    moves = networks.Network(indices, np.append(transitions.values, np.full(n, 0.1)), 3 * n)
    return gain._replace(dim=3 * n), moves.plus_diagonal(np.repeat([0, 0, -0.01], n))


def _with_villages(network):
    """Cut off the first six places: two pairs, and two alone."""
    kept, pairs = (network.indices >= 6).all(axis=1), [[0, 1], [1, 0], [2, 3], [3, 2]]
    indices, values = network.indices[kept], network.values[kept]
    return network._replace(indices=np.vstack([indices, pairs]), values=np.append(values, [1] * 4))


def _dense(network):
    array = np.zeros((network.dim,) * 2)
    np.add.at(array, tuple(network.indices.T), network.values)
    return jnp.asarray(array)


def reproduction():
    rng = np.random.default_rng(0)
    roads, mixed, small = (
        networks.roads(10_000, rng),
        networks.well_mixed(10_000, rng),
        networks.well_mixed(100, rng),
    )
    cases = {}
    for name, network in (("roads", roads), ("well mixed", mixed)):
        whole, cut = _epidemic(network, network), _with_villages(network)
        for variant, parts in (
            ("20,000 states", whole),
            ("some places cut off", _epidemic(cut, cut)),
            ("and a recovered class", _with_recovered(*whole)),
        ):
            both = *(np.concatenate([part[k] for part in parts]) for k in (0, 1)), parts[0].dim
            cases[f"SEIR with travel, {name}, {variant}"] = [
                jaxeig.SparseTensor(*part) for part in (*parts, both)
            ]
    gain, transitions = map(_dense, _epidemic(small, small))
    cases["SEIR with travel, dense, 200 states"] = gain, transitions, gain + transitions
    gain, decay = jnp.abs(problems.uniform(3, 100)), -jnp.linspace(1, 2, 100)
    cases["uniform (3, 100) with recovery"] = (
        gain,
        decay,
        gain.at[jnp.diag_indices(100, 3)].add(decay),
    )
    for name, gaining, passing, outflow in (
        ("gain in every row", 60, 60, 1.5),
        ("gain in half the rows", 30, 60, 1.5),
        ("the same with slow recovery", 30, 60, 1.001),
        ("gain in one row", 1, 60, 1.5),
        ("reducible", 59, 59, 1.5),
    ):
        gain, moves = rng.random((2, 60, 60, 60))
        gain[gaining:] = moves[passing:] = 0
        moves[np.diag_indices(60, 3)] = -outflow * moves.sum(axis=(1, 2)) - 1
        cases[f"two dense (3, 60), {name}"] = [*map(jnp.asarray, (gain, moves, gain + moves))]
    for name, (gain, transitions, both) in cases.items():
        number, compile_time = compiled(jaxeig.reproduction_number, gain, transitions)
        solve, _ = compiled(jaxeig.dominant_eigenpair, both)
        pair = number(gain, transitions)
        gained = jaxeig.contract(gain, pair.vector) / pair.value
        moved = (
            transitions * pair.vector**2
            if transitions is decay
            else jaxeig.contract(transitions, pair.vector)
        )
        np.testing.assert_allclose(gained, -moved, atol=1e-10 * gained.max())
        ours, theirs = medians(lambda: number(gain, transitions), lambda: solve(both))
        note = f"{ours / theirs:.1f} times the time"
        report(
            f"`reproduction_number`, {name}",
            "a solve of the sum",
            ours,
            theirs,
            compile_time,
            1 / 5,
            note,
        )
        jax.clear_caches()

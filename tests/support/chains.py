"""Markov chains whose stationary distribution is known. Each function gives the rates and that."""

import functools

import numpy as np
from scipy.sparse import csr_array, diags_array, kronsum
from scipy.spatial import KDTree


def _normalised(log_weights):
    weights = np.exp(log_weights - log_weights.max())
    return (weights / weights.sum()).astype(float)


def birth_death(births, deaths):
    logs = np.log(np.asarray(births, np.longdouble) / deaths)
    rates = diags_array([1.0 * births, 1.0 * deaths], offsets=[1, -1], format="csr")
    return rates, _normalised(np.append(0, logs.cumsum()))


def landscape(energy):
    """Metropolis moves between the neighbours on a grid."""
    cells, energy = np.arange(energy.size).reshape(energy.shape), energy.ravel()
    ends = [np.append(cells[s], cells[:, s]) for s in (slice(1, None), slice(-1))]
    sources, targets = np.concatenate(ends), np.concatenate(ends[::-1])
    rates = np.exp(np.minimum(energy[sources] - energy[targets], 0))
    return csr_array((rates, (sources, targets))), _normalised(-energy)


def four_wells(side):
    """Their barriers are crossed about once in e^40 attempts."""
    axis = np.linspace(-1, 1, side)
    profile = 20 * np.cos(2 * np.pi * axis)
    return landscape((profile + axis)[:, None] + (profile - 2 * axis))


def _independent(parts):
    rates, truths = zip(*parts, strict=True)
    product = functools.reduce(lambda a, b: kronsum(b, a, format="csr"), rates)
    return product, functools.reduce(np.kron, truths)


def repairs(kinds, rng, units=5):
    """Several kinds of part that fail rarely, each with its own repairer. The factors fill in."""
    failures, speeds = 10 ** rng.uniform([[-5], [-1]], [[-2], [1]], (2, kinds))
    intact = units - np.arange(units)
    return _independent(
        birth_death(intact * failure, np.full(units, speed))
        for failure, speed in zip(failures, speeds, strict=True)
    )


def busy_queues(count, rng, places=5):
    """Independent queues near full load, so that no state is much likelier than the others."""
    loads = rng.uniform(0.5, 1.2, count)
    return _independent(birth_death(np.full(places, load), np.ones(places)) for load in loads)


def reversible(n, degree, decades, rng):
    """A ring with random further links, whose flows span so many decades."""
    ring = np.stack([np.arange(n), np.roll(np.arange(n), 1)])
    ends = np.hstack([ring, rng.integers(0, n, (2, n * (degree - 2) // 2))])
    ends = ends[:, ends[0] != ends[1]]
    flows = csr_array((10.0 ** (-decades * rng.random(ends.shape[1])), ends), (n, n))
    logs = rng.normal(0, 2, n)
    return csr_array(diags_array(np.exp(-logs)) @ (flows + flows.T)), _normalised(logs)


def neighbours(n, rng, drift=15, dimensions=8, count=30):
    """A walk among the nearest neighbours of points along a curve, which drifts towards one end."""
    position = rng.random(n)
    points = 0.06 * rng.normal(size=(n, dimensions))
    points[:, :2] += np.stack([np.cos(1.5 * position), np.sin(1.5 * position)], 1)
    nearest = KDTree(points).query(points, count + 1)[1][:, 1:].ravel()
    links = csr_array((np.ones(n * count), (np.arange(n).repeat(count), nearest)), (n, n))
    # The flows are symmetric, so each state's probability is in proportion to their sum.
    heights = diags_array(np.exp(drift * position / 2))
    flows = heights @ (links + links.T) @ heights
    totals = flows.sum(axis=1)
    return csr_array(diags_array(1 / totals) @ flows), totals / totals.sum()

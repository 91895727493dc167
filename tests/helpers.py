"""Independent truth for the tests: plain NumPy and mpmath."""

import contextlib
import itertools

import jax
import mpmath
import numpy as np
import pytest
from support import reference

import jaxeig
from jaxeig._inputs.link_names import link_names
from jaxeig._inputs.prepare import snapshot
from jaxeig._tensors.padded import padded

_COMPILED = []


@jax.monitoring.register_event_duration_secs_listener
def _listen(event, duration, **details):
    if event.endswith("backend_compile_duration"):
        _COMPILED.append(details["fun_name"])


@contextlib.contextmanager
def compilations():
    """The names of the programs that are compiled meanwhile."""
    start, names = len(_COMPILED), []
    yield names
    names += _COMPILED[start:]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def diagonal_of(tensor):
    return (np.arange(len(tensor)),) * tensor.ndim


def dense_of(entries, order, n):
    tensor = np.zeros((n,) * order)
    for index, value in entries.items():
        tensor[index] = value
    return tensor


def sparse_of(tensor):
    """With every position stored, so that tensors of one shape share their compiled code."""
    indices = np.argwhere(np.ones(tensor.shape))
    return jaxeig.SparseTensor(indices, tensor[tuple(indices.T)], len(tensor))


def contraction(tensor, x):
    for _ in range(tensor.ndim - 1):
        tensor = tensor @ x
    return tensor


def hypergraph_tensor(edges, weights, n, directed=False):
    """The convention, spelled out tuple by tuple."""
    order = max(2, *(len(e[0]) + 1 if directed else len(set(e)) for e in edges))
    tensor = np.zeros((n,) * order)
    for edge, weight in zip(edges, weights, strict=True):
        members, rows = (set(edge[0]), set(edge[1])) if directed else (set(edge), set(edge))
        for row in rows:
            own = set() if directed else {row}
            tuples = [
                t for t in itertools.product(members, repeat=order - 1) if own | set(t) == members
            ]
            for rest in tuples:
                tensor[(row, *rest)] += weight / len(tuples)
    return tensor


def exact_eigenvalue(matrix, digits=60):
    with mpmath.workdps(digits):
        return max(v.real for v in mpmath.eig(mpmath.matrix(matrix.tolist()), right=False))


def assert_right(tensor, pair, rtol=1e-11):
    """The solve succeeded, and extended precision confirms its bracket and its vector."""
    assert pair.result == jaxeig.RESULTS.successful, jaxeig.RESULTS[pair.result]
    numbers = float(pair.value), np.asarray(pair.vector), float(pair.lower), float(pair.upper)
    with np.errstate(all="ignore"):
        assert reference.check(np.asarray(tensor), *numbers, True, rtol) == "right"


def assert_holds(pair, truth, rtol=1e-11):
    assert pair.result == jaxeig.RESULTS.successful, jaxeig.RESULTS[pair.result]
    assert float(pair.lower) <= truth <= float(pair.upper)
    np.testing.assert_allclose(pair.value, float(truth), rtol=rtol)


def central_difference(function, point, direction, step=1e-5):
    return (function(point + step * direction) - function(point - step * direction)) / (2 * step)


def dense_matrix(tensor):
    """The entries of a tensor of order 2. Networks are padded, so that they share one program."""
    standard = padded(snapshot(tensor))
    units = np.eye(standard.dim)[: tensor.dim]
    return np.stack([jaxeig.contract(standard, unit) for unit in units], 1)[: tensor.dim]


def edges_of(graph):
    """Each edge's labels, with any head last."""
    rows = link_names(graph, graph.labels).rows
    return [tuple(label for label in row if label is not None) for row in rows]

"""What an expert would write with SciPy for an irreducible network, to get every row right.

Each recipe ends when the rows' ratios agree to 1e-12, however small their components.
"""

import time

import numpy as np
from scipy.sparse import csc_array, csr_array, eye_array
from scipy.sparse.linalg import ArpackNoConvergence, eigs, eigsh, splu

RTOL = 1e-12


def noda(network, shift=None, deadline=np.inf):
    """Noda's iteration, rescaling the tensor as it goes. Each factorisation serves several solves.

    It gives up, with None, once the deadline on `time.perf_counter` has passed.
    """
    indices, values, n = network
    rows, columns, degree = indices[:, 0], indices[:, 1:], indices.shape[1] - 1
    size = np.abs(values[(columns == rows[:, None]).all(axis=1)]).max(initial=0)
    logs = np.zeros(n)
    while time.perf_counter() < deadline:
        terms = values * np.exp(logs[columns].sum(axis=1) - degree * logs[rows])
        ratios = np.bincount(rows, terms, n)
        scale = max(size, abs(ratios.max()))
        if ratios.max() - ratios.min() <= RTOL * scale:
            return ratios.max()
        links = np.repeat(terms / degree, degree), (np.repeat(rows, degree), columns.ravel())
        top = (ratios.max() if shift is None else shift) + RTOL / 50 * scale
        matrix = eye_array(n, format="csc") * top - csc_array(links, (n, n))
        solve = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve
        growth = np.ones(n)
        for _ in range(8 if shift is None else 20):
            growth = np.abs(solve(growth))
            growth = (growth / growth.max()).clip(1e-300)
            if growth.min() < 1e-280:
                break
        logs += np.log(growth) / degree
    return None


def arpack(matrix, symmetric):
    """The eigenvalue, or None, and whether the vector is right in every row."""
    try:
        if symmetric:
            (value,), vector = eigsh(matrix, 1, which="LA", maxiter=100)
        else:
            (value,), vector = eigs(matrix, 1, which="LR", maxiter=50)
    except ArpackNoConvergence:
        return None, False
    x = np.abs(vector[:, 0])
    return value.real, bool(x.all()) and np.ptp(matrix @ x / x) <= RTOL * abs(value)


def recipes(network):
    """The functions to choose the fastest from. Each takes a deadline, and gives λ or None."""
    indices, values, n = network
    if indices.shape[1] == 2:
        matrix = csr_array((values, indices.T), (n, n))
        symmetric = not (matrix != matrix.T).nnz

        def arpack_first(deadline):
            value, complete = arpack(matrix, symmetric)
            return value if complete or value is None else noda(network, value, deadline)

        yield "ARPACK", arpack_first
        if arpack(matrix, symmetric)[1]:
            return  # a factorisation cannot be interrupted, and on such a network it may take hours
    yield "Noda", lambda deadline: noda(network, None, deadline)
